//! For the simulation: streams in memory, in place of this thread's ports and sockets.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncReadExt, DuplexStream};

use super::Endpoint;

type Peer = Box<dyn Fn(&Endpoint) -> io::Result<DuplexStream>>;

thread_local!(static PEER: RefCell<Option<Peer>> = const { RefCell::new(None) });

pub fn answer_with(peer: impl Fn(&Endpoint) -> io::Result<DuplexStream> + 'static) {
    PEER.set(Some(Box::new(peer)));
}

pub(super) fn open(endpoint: &Endpoint) -> Option<io::Result<DuplexStream>> {
    PEER.with_borrow(|peer| peer.as_ref().map(|peer| peer(endpoint)))
}

pub(super) fn try_read(stream: &mut DuplexStream, buffer: &mut [u8]) -> io::Result<usize> {
    let read = pin!(tokio::task::unconstrained(stream.read(buffer)));
    match read.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}
