//! A stand-in for InfluxDB 2 and 3, which are not packaged, and for what 1 cannot be made to do.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::device::{Port, Stream};
use super::{free_port, wait_until};

#[derive(Debug, Clone, Default)]
pub struct Habits {
    /// As 1 and 2 do, it keeps a refused request's good lines. 3 keeps none.
    pub writes_partly: bool,
    /// For any answer, and on top of that for a good write.
    pub distance: Duration,
    pub flush: Duration,
    /// A status, its headers and its body, for every request.
    pub fixed: Option<(u16, &'static str, &'static str)>,
    /// The chance of a 429, a 500, a 503 or a hang-up.
    pub mishaps: f64,
    pub most_lines: Option<usize>,
    /// It answers more than those with 504, and not 413.
    pub is_behind_proxy: bool,
    /// In seconds.
    pub expired_before: i64,
    /// A field that has another type.
    pub conflict: Option<&'static str>,
    /// Lines whose time in ms is a multiple of this get a 400 that explains nothing.
    pub bad_every: Option<i64>,
    /// A request with this text gets a 500.
    pub poison: Option<&'static str>,
}

#[derive(Default)]
pub struct Books {
    pub habits: Habits,
    pub kept: Vec<String>,
    /// When each came, and its lines.
    pub requests: Vec<(Instant, usize)>,
    pub last_head: String,
    /// Requests with the channel `old` wait for this.
    pub takes_backlog: bool,
    pub has_backlog_waiting: bool,
}

pub struct OddInflux {
    port: Port,
    books: Arc<Mutex<Books>>,
}

pub fn millis_of(line: &str) -> i64 {
    line.rsplit(' ').next().unwrap().parse::<i64>().unwrap() / 1_000_000
}

impl Habits {
    /// Why it will never take this line.
    pub fn flaw(&self, line: &str) -> Option<String> {
        let has =
            |field: &&str| [' ', ','].iter().any(|it| line.contains(&format!("{it}{field}=")));
        if millis_of(line) / 1000 < self.expired_before {
            Some("partial write: points beyond retention policy dropped=1".into())
        } else if let Some(field) = self.conflict.filter(has) {
            Some(match self.writes_partly {
                true => format!(
                    r#"partial write: field type conflict: input field \"{field}\" on measurement \"peroxd\" is type float"#
                ),
                false => {
                    format!("line protocol parse failed: invalid column type for column '{field}'")
                }
            })
        } else {
            let is_bad = |every| line.contains("channel=old") && millis_of(line) % every == 0;
            self.bad_every.is_some_and(is_bad).then(|| "no".into())
        }
    }
}

impl Books {
    fn answer(
        &mut self,
        body: &str,
        random: &mut fastrand::Rng,
    ) -> Option<(u16, &'static str, String)> {
        let (habits, count) = (&self.habits, body.lines().count());
        self.requests.push((Instant::now(), count));
        let flaw = body.lines().find_map(|line| habits.flaw(line));
        let status = match habits.fixed {
            Some((status, headers, text)) => return Some((status, headers, text.into())),
            None if random.f64() < habits.mishaps => *[429, 500, 503].get(random.usize(..4))?,
            None if habits.most_lines.is_some_and(|most| count > most) => {
                if habits.is_behind_proxy { 504 } else { 413 }
            }
            None if habits.poison.is_some_and(|text| body.contains(text)) => 500,
            None => flaw.as_ref().map_or(204, |_| 400),
        };
        if status == 204 || (status == 400 && habits.writes_partly) {
            self.kept
                .extend(body.lines().filter(|line| habits.flaw(line).is_none()).map(String::from));
        }
        let text = flaw
            .filter(|_| status == 400)
            .map(|it| format!(r#"{{"code":"invalid","message":"{it}"}}"#));
        Some((status, "", text.unwrap_or_default()))
    }
}

impl OddInflux {
    pub fn new(habits: Habits, seed: u64) -> Self {
        let books = Arc::new(Mutex::new(Books { habits, ..Books::default() }));
        let (shared, random) = (books.clone(), Mutex::new(fastrand::Rng::with_seed(seed)));
        Self {
            port: Port::socket(free_port(), move |stream| serve(stream, &shared, &random)),
            books,
        }
    }

    /// For the 2.x API, or else the 1.x.
    pub fn config(&self, has_buckets: bool) -> String {
        let target =
            if has_buckets { "org = 'o'\nbucket = 'my bucket'" } else { "database = 'edge'" };
        format!("[influxdb]\nurl = 'http://127.0.0.1:{}'\n{target}\n", self.port.number)
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn count(&self, part: &str) -> usize {
        self.books().kept.iter().filter(|line| line.contains(part)).count()
    }
}

fn serve(
    stream: &mut dyn Stream,
    books: &Mutex<Books>,
    random: &Mutex<fastrand::Rng>,
) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let lines = stream.by_ref().lines().map_while(Result::ok);
        let head: String =
            lines.take_while(|line| !line.is_empty()).map(|line| line + "\n").collect();
        let mut body =
            vec![0; head.split_once("content-length: ")?.1.lines().next()?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let body = String::from_utf8(body).ok()?;
        wait_until("leave to take the backlog", || {
            let mut books = books.lock().unwrap();
            books.has_backlog_waiting |= body.contains("channel=old");
            books.takes_backlog || !body.contains("channel=old")
        });
        let mut books = books.lock().ok()?;
        books.last_head = head;
        let (status, headers, text) = books.answer(&body, &mut *random.lock().ok()?)?;
        let delay = books.habits.distance + books.habits.flush * u32::from(status == 204);
        drop(books);
        std::thread::sleep(delay);
        let answer =
            format!("HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n{text}", text.len());
        stream.get_mut().write_all(answer.as_bytes()).ok()?;
    }
}
