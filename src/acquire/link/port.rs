//! Opens a serial port, or says why it cannot be.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tokio_serial::{DataBits, Parity, SerialStream, StopBits};

use super::Framing;

pub fn open(path: &Path, baud: u32, framing: Framing) -> Result<SerialStream, String> {
    let port = tokio_serial::new(path.to_string_lossy(), baud)
        .data_bits(if framing.data_bits == 7 { DataBits::Seven } else { DataBits::Eight })
        .stop_bits(if framing.stop_bits == 2 { StopBits::Two } else { StopBits::One })
        .parity(match framing.parity {
            'E' => Parity::Even,
            'O' => Parity::Odd,
            _ => Parity::None,
        });
    SerialStream::open(&port).map_err(|error| explain(path, &error))
}

fn explain(path: &Path, error: &tokio_serial::Error) -> String {
    let shown = path.display();
    let Ok(metadata) = path.metadata() else {
        return format!(
            "{shown} does not exist; is the adapter plugged in? /dev/serial/by-id lists those that are"
        );
    };
    let text = error.to_string().to_lowercase();
    if text.contains("busy") || text.contains("lock") {
        format!(
            "{shown} is busy: another program holds it, perhaps the peroxd service; stop that first"
        )
    } else if text.contains("permission") {
        format!(
            "no permission to open {shown}; add this user to the group that owns it (id {}, usually dialout) and log in again",
            metadata.gid()
        )
    } else {
        format!("cannot open {shown} as a serial port: {error}")
    }
}
