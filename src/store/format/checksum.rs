//! The short checksum that reveals damage to data outside the hash chains.

use sha2::{Digest, Sha256};

/// Returns the first 8 bytes of the SHA-256 of the parts, joined in order.
pub fn checksum(parts: &[&[u8]]) -> [u8; 8] {
    let digest = parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
    std::array::from_fn(|index| digest[index])
}
