//! The one module that uses influxdb2 and reqwest: posts lines, and classifies the answer.

use std::io::Write;
use std::time::Duration;

use influxdb2::RequestError;
use influxdb2::api::write::TimestampPrecision;
use reqwest::header::{CONTENT_ENCODING, HeaderMap, HeaderValue};

use super::{Settings, Target};
use crate::model::Secret;
use crate::publish::with_causes;

const TIMEOUT: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Answer {
    Written,
    /// Some line is bad, or there are too many.
    Split(String),
    /// Needs a person: credentials, or a missing bucket or database.
    Refused(String),
    Retry(String),
}

enum Transport {
    Library {
        client: Box<influxdb2::Client>,
        bucket: String,
    },
    /// 1.x, and 2.x behind a path prefix, which influxdb2 would drop.
    Direct(reqwest::Client),
}

pub struct Client {
    settings: Settings,
    transport: Transport,
}

impl Client {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let mut headers = HeaderMap::new();
        if settings.gzip {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        // A redirect turns a POST into a GET, whose success would mean nothing.
        let mut builder = reqwest::Client::builder()
            .timeout(TIMEOUT)
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none())
            .default_headers(headers)
            .no_proxy();
        builder = match &settings.tls {
            Some(tls) => builder.use_preconfigured_tls(tls.connector()?),
            None => builder.tls_built_in_root_certs(false),
        };
        let transport = match &settings.target {
            Target::Bucket { org, bucket, token } if settings.url.path() == "/" => {
                let token = token.as_ref().map_or("", Secret::expose);
                let client = influxdb2::ClientBuilder::with_builder(
                    builder,
                    settings.url.as_str(),
                    org,
                    token,
                )
                .build();
                Transport::Library {
                    client: Box::new(client.map_err(|error| with_causes(&error))?),
                    bucket: bucket.clone(),
                }
            }
            _ => Transport::Direct(builder.build().map_err(|error| with_causes(&error))?),
        };
        Ok(Self { settings, transport })
    }

    /// The request's body. This is the costly part, so it is apart from [`Self::post`].
    pub fn pack<'a>(gzip: bool, lines: impl Iterator<Item = &'a str>) -> Vec<u8> {
        let plain: String = lines.collect();
        if !gzip {
            return plain.into();
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder
            .write_all(plain.as_bytes())
            .and_then(|()| encoder.finish())
            .expect("writing to a Vec cannot fail")
    }

    pub async fn post(&self, body: Vec<u8>) -> Answer {
        let (status, text) = match self.request(body).await {
            Ok(answer) => answer,
            Err(error) => return Answer::Retry(with_causes(&error.without_url())),
        };
        let secret = match &self.settings.target {
            Target::Bucket { token, .. } => token.as_ref(),
            Target::Database { login, .. } => login.as_ref().map(|login| &login.1),
        };
        let text = secret.map_or(text.clone(), |secret| secret.scrub(&text));
        let said = format!("HTTP {status}: {:.300}", text.trim().replace(char::is_control, " "));
        match status {
            204 => Answer::Written,
            400 | 413 | 422 => Answer::Split(said),
            401 | 403 => Answer::Refused(format!(
                "{said}; check the token, or the user and password, and its right to write"
            )),
            404 => Answer::Refused(format!(
                "{said}; check that the database, or the organization and bucket, exists"
            )),
            408 | 429 | 500.. => Answer::Retry(said),
            _ => Answer::Refused(format!("{said}; is `url` an InfluxDB?")),
        }
    }

    /// 1.x only.
    pub async fn create_database(&self) -> Result<(), reqwest::Error> {
        if let (Transport::Direct(client), Target::Database { name, .. }) =
            (&self.transport, &self.settings.target)
        {
            let quoted = name.replace('\\', "\\\\").replace('"', "\\\"");
            client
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

    async fn request(&self, body: Vec<u8>) -> Result<(u16, String), reqwest::Error> {
        let request = match (&self.transport, &self.settings.target) {
            (Transport::Library { client, bucket }, _) => {
                return match client
                    .write_line_protocol_with_precision(
                        &client.org,
                        bucket,
                        body,
                        TimestampPrecision::Nanoseconds,
                    )
                    .await
                {
                    Ok(()) => Ok((204, String::new())),
                    Err(RequestError::Http { status, text }) => Ok((status.as_u16(), text)),
                    Err(RequestError::ReqwestProcessing { source }) => Err(source),
                    Err(other) => Ok((500, other.to_string())),
                };
            }
            (Transport::Direct(client), Target::Bucket { org, bucket, token }) => {
                let request = client.post(self.url("api/v2/write")).query(&[
                    ("org", org.as_str()),
                    ("bucket", bucket),
                    ("precision", "ns"),
                ]);
                token.iter().fold(request, |request, token| {
                    request.header("Authorization", format!("Token {}", token.expose()))
                })
            }
            (Transport::Direct(client), Target::Database { name, retention_policy, login }) => {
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
        Ok((response.status().as_u16(), text.unwrap_or_default()))
    }
}
