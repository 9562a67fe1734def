//! x

use sha2::{Digest, Sha256};

/// The first bytes of the parts' SHA-256.
pub fn checksum(parts: &[&[u8]]) -> [u8; 8] {
    let digest = parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
    std::array::from_fn(|index| digest[index])
}
