//! Sets up HTTPS through the system's OpenSSL, and accepts TLS connections. A client that sends
//! plain HTTP gets a short reply that tells it to use `https://`.

use std::io;
use std::pin::Pin;

use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslAcceptor, SslMethod};
use openssl::x509::X509;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use crate::model::Secret;

/// The first byte that a TLS client sends.
const HANDSHAKE: u8 = 0x16;
const NOT_TLS: &str = "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n\
                       This port speaks HTTPS. Start the address with https://\n";

/// Both are PEM. The server's certificate comes first, and then any that vouch for it.
#[derive(Debug, Clone, PartialEq)]
pub struct TlsIdentity {
    pub certificates: String,
    pub key: Secret,
}

impl TlsIdentity {
    /// Makes an acceptor for TLS 1.2 and 1.3. It fails if the key does not belong to the
    /// certificate.
    pub fn acceptor(&self) -> Result<SslAcceptor, String> {
        let mut chain =
            X509::stack_from_pem(self.certificates.as_bytes()).unwrap_or_default().into_iter();
        let own = chain.next().ok_or("cert_file holds no PEM certificate")?;
        // Without a passphrase, OpenSSL would ask on the terminal.
        let key = PKey::private_key_from_pem_passphrase(self.key.expose().as_bytes(), b"")
            .map_err(|_| "key_file holds no unencrypted PEM key")?;
        if !own.public_key().is_ok_and(|public| public.public_eq(&key)) {
            return Err("key_file does not belong to the first certificate in cert_file".into());
        }
        let mut build = || {
            let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
            builder.set_certificate(&own)?;
            builder.set_private_key(&key)?;
            chain.try_for_each(|issuer| builder.add_extra_chain_cert(issuer))?;
            Ok(builder.build())
        };
        build().map_err(|error: openssl::error::ErrorStack| format!("cannot set up TLS: {error}"))
    }
}

pub async fn accept(
    acceptor: &SslAcceptor,
    mut stream: TcpStream,
) -> io::Result<SslStream<TcpStream>> {
    let mut start = [0; 2048];
    stream.peek(&mut start[..1]).await?;
    if start[0] != HANDSHAKE {
        // The request is read first. Closing with unread data would reset the connection before the
        // client had the reply.
        let _ = stream.read(&mut start).await?;
        stream.write_all(NOT_TLS.as_bytes()).await?;
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut stream = SslStream::new(Ssl::new(acceptor.context())?, stream)?;
    Pin::new(&mut stream).accept().await.map_err(io::Error::other)?;
    Ok(stream)
}
