//! TLS for the connections to brokers and to InfluxDB, through the system's OpenSSL, with advice for its errors.

use native_tls::{Certificate, Identity, Protocol, TlsConnector};

use crate::model::Secret;

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Tls {
    /// PEM. If given, only these authorities are trusted.
    pub authorities: Option<String>,
    /// A client certificate and its key, both PEM.
    pub identity: Option<(String, Secret)>,
    pub skip_verification: bool,
}

impl Tls {
    pub fn connector(&self) -> Result<TlsConnector, String> {
        let mut builder = TlsConnector::builder();
        builder
            .min_protocol_version(Some(Protocol::Tlsv12))
            .danger_accept_invalid_certs(self.skip_verification);
        if let Some(pem) = &self.authorities {
            let certificates =
                Certificate::stack_from_pem(pem.as_bytes()).ok().filter(|found| !found.is_empty());
            for certificate in certificates.ok_or("ca_file holds no PEM certificate")? {
                builder.disable_built_in_roots(true).add_root_certificate(certificate);
            }
        }
        if let Some((certificate, key)) = &self.identity {
            builder.identity(Identity::from_pkcs8(certificate.as_bytes(), key.expose().as_bytes()).map_err(|_| {
                "cert_file and key_file must be a PEM certificate and an unencrypted PKCS#8 key; \
                 `openssl pkey -in OLD.key -out NEW.key` converts a key"
            })?);
        }
        builder.build().map_err(|error| {
            format!("cannot set up TLS; does key_file belong to cert_file? {error}")
        })
    }
}

/// What to do about OpenSSL's complaint, if it is a usual one.
pub fn advice(error: &str) -> Option<&'static str> {
    let says = |words: &[&str]| words.iter().any(|word| error.to_lowercase().contains(word));
    if says(&["hostname mismatch", "address mismatch"]) {
        Some(
            "the server's certificate is for another host name; put a name from the certificate in `url`",
        )
    } else if says(&["has expired", "not yet valid"]) {
        Some("the server's certificate is not valid now; check its dates and this gateway's clock")
    } else if says(&["certificate verify failed"]) {
        Some(
            "the server's certificate is not from a trusted CA; set `ca_file` to the CA that signed it",
        )
    } else if says(&["certificate required"]) {
        Some("the server wants a client certificate; set `cert_file` and `key_file`")
    } else if says(&["wrong version number"]) {
        Some("the server does not speak TLS on this port")
    } else {
        None
    }
}
