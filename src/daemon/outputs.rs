//! Starts, replaces and stops the outputs' tasks, as the config asks.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use crate::model::Name;
use crate::output::{Output, OutputContext, OutputSettings};

/// How long an output that a reload replaces or removes gets to collect its acknowledgements.
const HANDOVER: Duration = Duration::from_secs(2);

pub struct Outputs {
    context: OutputContext,
    /// In the config's order.
    running: Vec<RunningOutput>,
}

struct RunningOutput {
    name: Name,
    output: Arc<dyn Output>,
    task: JoinHandle<()>,
}

impl Outputs {
    pub fn new(context: OutputContext) -> Self {
        Self { context, running: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &dyn Output> {
        self.running.iter().map(|running| &*running.output)
    }

    /// An output that accepts its new settings keeps its connection.
    pub fn configure(&mut self, wanted: &[&dyn OutputSettings]) {
        let mut old = std::mem::take(&mut self.running);
        for &settings in wanted {
            let name = settings.name();
            let running = match old.extract_if(.., |it| it.name == name).next() {
                Some(same) if same.output.accept(settings) => same,
                replaced => self.start(settings, replaced),
            };
            self.running.push(running);
        }
        for removed in old {
            removed.output.close();
            tokio::spawn(removed.end_by(Instant::now() + HANDOVER));
        }
    }

    /// The new task waits for the one that it replaces, which may hold the same port or client id.
    fn start(
        &self,
        settings: &dyn OutputSettings,
        replaced: Option<RunningOutput>,
    ) -> RunningOutput {
        if let Some(replaced) = &replaced {
            replaced.output.close();
        }
        let name = settings.name();
        let output = settings.start(&self.context);
        let own = output.clone();
        let task = async move {
            if let Some(replaced) = replaced {
                tracing::debug!("its settings have changed, so it starts anew");
                replaced.end_by(Instant::now() + HANDOVER).await;
            }
            own.run().await;
        };
        let task = tokio::spawn(task.instrument(tracing::debug_span!("output", %name)));
        RunningOutput { name, output, task }
    }

    /// Whatever is not delivered in time stays in the store for the next run.
    pub async fn close(&mut self, time_limit: Duration) {
        self.iter().for_each(Output::close);
        let deadline = Instant::now() + time_limit;
        for running in self.running.drain(..) {
            running.end_by(deadline).await;
        }
    }
}

impl RunningOutput {
    async fn end_by(mut self, deadline: Instant) {
        if timeout_at(deadline, &mut self.task).await.is_err() {
            tracing::debug!("the output {} has not ended in time, and is stopped", self.name);
            self.task.abort();
        }
    }
}
