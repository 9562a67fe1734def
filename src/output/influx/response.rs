//! Classifies the answer to a write, for InfluxDB 1, 2 and 3: written, bad lines, or a failure of the
//! whole request, each with advice.

use std::time::Duration;

use crate::model::format_duration;
use crate::output::quoted;

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub enum WriteResult {
    Written,
    /// Some of the lines will never be taken; or none will, and the request is at fault.
    Bad {
        problem: LineProblem,
        server_text: String,
    },
    /// The server's fault or some line's. Only another request can tell.
    Ambiguous(WriteFailure),
    Failed(WriteFailure),
}

#[derive(Debug, Clone, PartialEq)]
pub enum LineProblem {
    TooLarge,
    /// Older than the server keeps.
    Expired,
    /// This field has another type there.
    Conflict(String),
    Unexplained,
}

#[derive(Debug, Clone)]
pub struct WriteFailure {
    pub text: String,
    pub remedy: Remedy,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Remedy {
    Retry,
    /// With the time that it has asked for.
    SlowDown(Option<Duration>),
    NeedsPerson,
}

impl LineProblem {
    fn of(text: &str) -> Self {
        let field = regex_lite::Regex::new(r#"(?:input field|column) \\*["']([\w-]+)"#).ok();
        let is_conflict =
            ["conflict", "column type", "is type"].iter().any(|words| text.contains(words));
        match field.and_then(|field| Some(field.captures(text)?[1].to_owned())) {
            Some(field) if is_conflict => Self::Conflict(field),
            _ if text.contains("retention") => Self::Expired,
            _ => Self::Unexplained,
        }
    }

    pub fn advice(&self) -> String {
        match self {
            Self::TooLarge => {
                "raise the limit on a request's size, at the server or its proxy".into()
            }
            Self::Expired => "they are older than the database keeps".into(),
            Self::Conflict(field) => format!(
                "something else has written `{field}` with another type; use another database, or another name"
            ),
            Self::Unexplained => "the server's answer and its log say why".into(),
        }
    }
}

/// For a server that takes no line at all.
pub fn refusal(server_text: &str) -> WriteFailure {
    let says = |words: &[&str]| words.iter().any(|word| server_text.to_lowercase().contains(word));
    let advice = if says(&["namespace name", "database name", "db name", "bucket name"]) {
        "give the bucket or database a name that the server allows"
    } else if says(&["exceed limit", "exceed the limit"]) && says(&["database"]) {
        "the server has all the databases that it allows; name one that exists, and check its spelling"
    } else if says(&["limit"]) {
        "the server has reached a limit; raise it there"
    } else if says(&["retention"]) {
        "even a new line is too old for it; check this gateway's clock, and the server's"
    } else if says(&["https", "tls", "ssl"]) {
        "the server wants TLS on this port; start `url` with https://, and check the certificates"
    } else if says(&["gzip", "encoding"]) {
        "set `gzip = false`"
    } else if says(&["org"]) {
        "check `org`"
    } else if says(&["http 413"]) {
        "raise the limit on a request's size, at the server or its proxy"
    } else {
        "it takes no line at all; is `url` an InfluxDB?"
    };
    WriteFailure { text: format!("{server_text}; {advice}"), remedy: Remedy::NeedsPerson }
}

/// `retry_after` is the header: seconds, or a date.
pub fn classify(status: u16, text: &str, retry_after: Option<&str>) -> WriteResult {
    let server_text = format!("HTTP {status}: {}", quoted(text));
    let with =
        |advice: &str, remedy| WriteFailure { text: format!("{server_text}; {advice}"), remedy };
    let person = |advice| WriteResult::Failed(with(advice, Remedy::NeedsPerson));
    let asked = retry_after.and_then(parse_wait).map(|wait| wait.min(LONGEST_WAIT));
    let slow_down = |advice: &str| {
        let wait = asked.map(|it| {
            format!("; it asks for a wait of {}, which a reload cuts short", format_duration(it))
        });
        WriteResult::Failed(with(
            &(advice.to_owned() + &wait.unwrap_or_default()),
            Remedy::SlowDown(asked),
        ))
    };
    match status {
        204 => WriteResult::Written,
        // InfluxDB Cloud's partial write.
        201 if text.contains("partial write") => {
            WriteResult::Bad { problem: LineProblem::of(text), server_text }
        }
        300..400 => person("peroxd follows no redirect; put the final address in `url`"),
        400 | 422 | 500 if text.contains("retention policy not found") => {
            person("create that retention policy, or change `retention_policy`")
        }
        400 | 422 => WriteResult::Bad { problem: LineProblem::of(text), server_text },
        401 => person("check the token, or the user and password"),
        402 => person("check the account's plan and its quota"),
        // A firewall may object to a comment's text, and nothing else.
        403 => WriteResult::Ambiguous(with(
            "give the token or the user the right to write there",
            Remedy::NeedsPerson,
        )),
        404 => person("check that the database, or the organization and bucket, exists"),
        407 => person("a proxy wants a login; peroxd must reach the server directly"),
        413 => WriteResult::Bad { problem: LineProblem::TooLarge, server_text },
        415 => person("set `gzip = false`"),
        429 => slow_down("it is over its quota of writes, which can be raised there"),
        503 => slow_down("it is starting, or overloaded"),
        500 => WriteResult::Ambiguous(with("the server's log will say why", Remedy::Retry)),
        502 | 504 => WriteResult::Failed(with("a proxy cannot reach the server", Remedy::Retry)),
        507 => WriteResult::Failed(with("the server's disk is full", Remedy::Retry)),
        408 | 506.. => WriteResult::Failed(with("it may be overloaded", Remedy::Retry)),
        _ => person("is `url` an InfluxDB, and of the version that these keys are for?"),
    }
}

fn parse_wait(header: &str) -> Option<Duration> {
    let until = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(header).ok()?;
        Some(crate::model::WallTime(date.as_millisecond()).since(crate::clock::now().wall))
    };
    header.trim().parse().ok().map(Duration::from_secs).or_else(until)
}
