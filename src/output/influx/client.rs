//! Posts lines to InfluxDB over HTTP. This is the one module that uses influxdb2 and reqwest.

use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use influxdb2::RequestError;
use influxdb2::api::write::TimestampPrecision;
use reqwest::header::{CONTENT_ENCODING, HeaderMap, HeaderValue, RETRY_AFTER};

use super::response::{Remedy, WriteFailure, WriteResult, classify};
use super::{Settings, Target};
use crate::model::Secret;
use crate::net::LOOKUP_TIMEOUT;
use crate::output::{tls, with_causes};

/// With the look-up and the connection.
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Client {
    pub settings: Settings,
    /// For 1.x, and for 2.x behind a path prefix, which influxdb2 would drop.
    direct: reqwest::Client,
    library: Option<influxdb2::Client>,
    /// influxdb2 hides `Retry-After`, so it is left once the server has asked us to wait.
    needs_headers: AtomicBool,
}

struct HttpResponse {
    status: u16,
    text: String,
    retry_after: Option<String>,
}

impl Client {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let connector = settings.tls.as_ref().map(|tls| tls.connector()).transpose()?;
        let builder = || {
            let gzip =
                settings.gzip.then_some((CONTENT_ENCODING, HeaderValue::from_static("gzip")));
            // A redirect turns a POST into a GET, whose success would mean nothing.
            let builder = reqwest::Client::builder()
                .timeout(TIMEOUT)
                .connect_timeout(LOOKUP_TIMEOUT)
                .redirect(reqwest::redirect::Policy::none())
                .default_headers(HeaderMap::from_iter(gzip))
                .no_proxy();
            match connector.clone() {
                Some(connector) => builder.use_preconfigured_tls(connector),
                None => builder.tls_built_in_root_certs(false),
            }
        };
        let library = match &settings.target {
            Target::Bucket { org, token, .. } if settings.url.path() == "/" => {
                let token = token.as_ref().map_or("", Secret::expose);
                let client = influxdb2::ClientBuilder::with_builder(
                    builder(),
                    settings.url.as_str(),
                    org,
                    token,
                )
                .build();
                Some(client.map_err(|error| with_causes(&error))?)
            }
            _ => None,
        };
        let direct = builder().build().map_err(|error| with_causes(&error))?;
        Ok(Self { settings, direct, library, needs_headers: AtomicBool::new(false) })
    }

    /// The request's body. This is the costly part, so it is apart from [`Self::post`].
    pub fn pack<'a>(gzip: bool, mut lines: impl Iterator<Item = &'a str>) -> Vec<u8> {
        if !gzip {
            return lines.collect::<String>().into();
        }
        let encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        let mut buffer = BufWriter::new(encoder);
        lines
            .try_for_each(|line| buffer.write_all(line.as_bytes()))
            .and_then(|()| buffer.into_inner()?.finish())
            .expect("writing to a Vec cannot fail")
    }

    pub async fn post(&self, body: Vec<u8>) -> WriteResult {
        match self.request(body).await {
            Ok(HttpResponse { status, text, retry_after }) => {
                self.needs_headers.fetch_or([429, 503].contains(&status), Relaxed);
                let text = without_secrets(&self.settings, text);
                classify(status, &text, retry_after.as_deref())
            }
            Err(error) => {
                let text = with_causes(&error.without_url());
                let remedy =
                    if tls::advice(&text).is_some() { Remedy::NeedsPerson } else { Remedy::Retry };
                WriteResult::Failed(WriteFailure { text, remedy })
            }
        }
    }

    /// 1.x only.
    pub async fn create_database(&self) -> Result<(), reqwest::Error> {
        if let Target::Database { name, .. } = &self.settings.target {
            let quoted = name.replace('\\', "\\\\").replace('"', "\\\"");
            self.direct
                .post(self.url("query"))
                .query(&[("q", format!("CREATE DATABASE \"{quoted}\""))])
                .send()
                .await?
                .error_for_status()?;
        }
        Ok(())
    }

    fn url(&self, path: &str) -> String {
        format!("{}/{path}", self.settings.url.as_str().trim_end_matches('/'))
    }

    async fn request(&self, body: Vec<u8>) -> Result<HttpResponse, reqwest::Error> {
        let library = self.library.as_ref().filter(|_| !self.needs_headers.load(Relaxed));
        let client = &self.direct;
        let request = match (library, &self.settings.target) {
            (Some(client), Target::Bucket { bucket, .. }) => {
                let bare = |status, text| Ok(HttpResponse { status, text, retry_after: None });
                return match client
                    .write_line_protocol_with_precision(
                        &client.org,
                        bucket,
                        body,
                        TimestampPrecision::Nanoseconds,
                    )
                    .await
                {
                    Ok(()) => bare(204, String::new()),
                    Err(RequestError::Http { status, text }) => bare(status.as_u16(), text),
                    Err(RequestError::ReqwestProcessing { source }) => Err(source),
                    Err(other) => bare(500, other.to_string()),
                };
            }
            (_, Target::Bucket { org, bucket, token }) => {
                let request = client.post(self.url("api/v2/write")).query(&[
                    ("org", org.as_str()),
                    ("bucket", bucket),
                    ("precision", "ns"),
                ]);
                token.iter().fold(request, |request, token| {
                    request.header("Authorization", format!("Token {}", token.expose()))
                })
            }
            (_, Target::Database { name, retention_policy, login }) => {
                let request = client
                    .post(self.url("write"))
                    .query(&[("db", Some(name)), ("rp", retention_policy.as_ref())]);
                login.iter().fold(request, |request, (user, password)| {
                    request.basic_auth(user, Some(password.expose()))
                })
            }
        };
        let mut response = request.body(body).send().await?;
        // The first chunk is enough for a message, however much the server sends.
        let text =
            response.chunk().await?.map(|chunk| String::from_utf8_lossy(&chunk).into_owned());
        let retry_after =
            response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok()).map(String::from);
        Ok(HttpResponse {
            status: response.status().as_u16(),
            text: text.unwrap_or_default(),
            retry_after,
        })
    }
}

/// A proxy's error page may quote the request's headers, in which a password is encoded.
fn without_secrets(settings: &Settings, mut text: String) -> String {
    if let Target::Database { login: Some((user, password)), .. } = &settings.target {
        let header = BASE64_STANDARD.encode(format!("{user}:{}", password.expose()));
        text = Secret::new(header).scrub(&text);
    }
    match settings.secret() {
        Some(secret) => secret.scrub(&text),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The login and its encoding are the example in RFC 7617.
    #[test]
    fn an_echoed_password_is_hidden_also_in_its_header() {
        let login = Some(("Aladdin".into(), Secret::new("open sesame")));
        let target = Target::Database { name: "edge".into(), retention_policy: None, login };
        let settings =
            Settings { target, ..super::super::bisection_tests::settings("http://127.0.0.1:1") };
        let answer = "open sesame, Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==";
        assert_eq!(without_secrets(&settings, answer.into()), "[secret], Basic [secret]");
    }
}
