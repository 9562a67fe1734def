//! Opens a TCP connection to a host name, trying each of its addresses in turn.
//!
//! The name look-up has a timeout of its own, so a slow name server does not use up the time that
//! is allowed for connecting.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::net::{TcpStream, ToSocketAddrs, lookup_host};
use tokio::time::timeout;

/// Each silent name server costs a look-up 5 s, and there may be three.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);

/// `connect_timeout` is for each of the host's addresses, and starts once they are known.
pub async fn connect(host: impl ToSocketAddrs, connect_timeout: Duration) -> io::Result<TcpStream> {
    let unanswered = |_| io::Error::new(ErrorKind::TimedOut, "no name server answers");
    let addresses = timeout(LOOKUP_TIMEOUT, lookup_host(host)).await.map_err(unanswered)??;
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        match timeout(connect_timeout, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}
