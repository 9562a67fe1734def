//! Writes the log to standard error, with priorities if that is systemd's journal.
//!
//! A thread of its own does the writing, so that a blocked pipe or terminal cannot delay an alarm.
//! If 1000 lines are waiting, further ones are dropped, and their number is printed later.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

/// Lines past this are dropped, and their number is printed with the next that is not.
const MAX_QUEUED_LINES: usize = 1000;

enum PrintJob {
    Line(String),
    Flush(mpsc::Sender<()>),
}

/// Prints lines without ever waiting.
#[derive(Clone)]
pub struct Printer {
    queue: mpsc::SyncSender<PrintJob>,
    dropped: Arc<AtomicU64>,
}

impl Printer {
    pub fn new(mut sink: impl Write + Send + 'static) -> Self {
        let (queue, items) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let dropped = Arc::new(AtomicU64::new(0));
        let count = dropped.clone();
        // There is nowhere to report that reporting has failed.
        std::thread::spawn(move || {
            for item in items {
                if let lines @ 1.. = count.swap(0, Relaxed) {
                    let _ = writeln!(
                        sink,
                        "{lines} lines were dropped here, because nothing was reading them"
                    );
                }
                match item {
                    PrintJob::Line(line) => drop(sink.write_all((line + "\n").as_bytes())),
                    PrintJob::Flush(done) => drop(done.send(())),
                }
            }
        });
        Self { queue, dropped }
    }

    pub fn print(&self, line: String) {
        if self.queue.try_send(PrintJob::Line(line)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Waits briefly for what is queued.
    pub fn flush(&self) {
        let (done, printed) = mpsc::channel();
        if self.queue.try_send(PrintJob::Flush(done)).is_ok() {
            let _ = printed.recv_timeout(Duration::from_millis(300));
        }
    }
}

struct LogLines {
    printer: Printer,
    /// journald adds the time itself, and reads a leading `<N>` as the priority.
    journal: bool,
}

/// A span's name and values, such as "bus line3".
struct SpanLabel(String);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for LogLines {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut label = attributes.metadata().name().to_owned();
        attributes
            .record(&mut |_: &Field, value: &dyn std::fmt::Debug| label += &format!(" {value:?}"));
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(SpanLabel(label));
        }
    }

    fn on_event(&self, event: &tracing::Event<'_>, context: Context<'_, S>) {
        let level = *event.metadata().level();
        let mut line = match (self.journal, level) {
            (false, _) => format!("{} {level:5} ", crate::clock::now().wall),
            (true, Level::ERROR) => "<3>".into(),
            (true, Level::WARN) => "<4>".into(),
            (true, Level::INFO) => "<6>".into(),
            (true, _) => "<7>".into(),
        };
        // Lines at the usual levels name their subject themselves.
        if level > Level::INFO
            && let Some(span) = context.event_span(event)
            && let Some(SpanLabel(label)) = span.extensions().get()
        {
            line += &format!("{label}: ");
        }
        event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| line += &format!("{value:?}"));
        // A comment or a server's answer must not be able to forge a line.
        self.printer.print(line.replace(char::is_control, " "));
    }
}

/// Starts logging. Only peroxd's own messages are logged, because those of a client library could
/// contain a secret.
pub fn start(level: Level, shows_frames: bool) -> Printer {
    let printer = Printer::new(std::io::stderr());
    let lines = LogLines { printer: printer.clone(), journal: stderr_is_the_journal() };
    tracing_subscriber::registry()
        .with(Targets::new().with_targets([
            ("peroxd", level),
            ("wire", if shows_frames { Level::TRACE } else { level }),
        ]))
        .with(lines)
        .init();
    printer
}

/// A terminal that systemd started inherits `JOURNAL_STREAM` too, so its value is compared with the
/// device and inode of standard error.
fn stderr_is_the_journal() -> bool {
    let own =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}
