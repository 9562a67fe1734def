//! Repeats a request once if the connection turns out to have been closed while it was idle.

use super::Link;
use crate::acquire::Failure;

/// Something that sends requests over a [`Link`].
pub trait Requester<Request: Sync>: Send {
    type Reply: Send;

    fn link(&self) -> &Link;

    /// Sends the request once, on a new connection if there is none.
    fn attempt(
        &mut self,
        request: &Request,
    ) -> impl Future<Output = Result<Self::Reply, Failure>> + Send;

    /// Learns that a connection has broken after it had carried this many good replies.
    fn note_reconnect(&mut self, _replies: u32) {}
}

/// Servers close idle connections, and that shows only at the next request. A request that breaks a
/// new connection may be the cause itself, and so is not repeated.
pub async fn retry_if_broken<Request: Sync, R: Requester<Request>>(
    requester: &mut R,
    request: &Request,
) -> Result<R::Reply, Failure> {
    let was_open = requester.link().is_open();
    let replies = requester.link().replies();
    match requester.attempt(request).await {
        Err(Failure::Broken(reason)) if was_open => {
            tracing::debug!("{reason}; the request is repeated on a new connection");
            requester.note_reconnect(replies);
            requester.attempt(request).await
        }
        outcome => outcome,
    }
}
