//! Real brokers, and Mosquitto's clients.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, free_port, repository, run, wait_for, wait_for_port, wait_until};

pub struct Broker {
    pub port: u16,
    directory: TempDir,
    pub process: Option<Process>,
}

impl Broker {
    pub fn stopped() -> Self {
        let directory = TempDir::new().unwrap();
        // Started as root, Mosquitto becomes a user of its own.
        std::fs::set_permissions(directory.path(), PermissionsExt::from_mode(0o755)).unwrap();
        Self { port: free_port(), directory, process: None }
    }

    pub fn running() -> Self {
        let mut broker = Self::stopped();
        broker.start("");
        broker
    }

    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.directory.path().join(name);
        std::fs::write(&path, contents).unwrap();
        path
    }

    /// `more` follows the plain listener in its config.
    pub fn start(&mut self, more: &str) {
        let config = self.file("mosquitto.conf", format!("allow_anonymous true\nmax_queued_messages 1000000\nlistener {} 127.0.0.1\n{more}\n", self.port));
        self.process = Some(Process::start(Command::new("mosquitto").arg("-c").arg(config)));
        wait_for_port(self.port);
    }

    /// NATS, which speaks only 3.1.1.
    pub fn nats() -> Self {
        let mut broker = Self::stopped();
        let config = format!(
            "server_name: test\nlisten: 127.0.0.1:{}\njetstream {{ store_dir: {:?} }}\nmqtt {{ listen: 127.0.0.1:{} }}",
            free_port(),
            broker.directory.path(),
            broker.port
        );
        broker.process = Some(Process::start(
            Command::new("nats-server").arg("-c").arg(broker.file("nats.conf", config)),
        ));
        wait_for_port(broker.port);
        broker
    }

    /// Aedes, which speaks only 3.1.1, and hangs up on a topic that ends in `denied`.
    pub fn aedes(denied: &str) -> Self {
        let mut broker = Self::stopped();
        let script = format!(
            "const authorizePublish = (_, it, done) => done(it.topic.endsWith({denied:?}) ? new Error() : null);
             require('net').createServer(require('aedes')({{ authorizePublish }}).handle).listen({}, '127.0.0.1')",
            broker.port
        );
        let modules = repository("target/brokers/node_modules");
        broker.process = Some(Process::start(
            Command::new("node").args(["-e", &script]).env("NODE_PATH", modules),
        ));
        wait_for_port(broker.port);
        broker
    }

    pub fn config(&self) -> String {
        format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n", self.port)
    }

    pub fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-q", "1"]);
        command
    }

    pub fn publish(&self, topic: &str, payload: &str, retain: bool) {
        run(self
            .client("mosquitto_pub")
            .args(["-t", topic, "-m", payload])
            .args(retain.then_some("-r")))
        .ok();
    }

    /// Returns once the subscription works, and what was retained has arrived.
    pub fn subscribe(&self) -> Subscriber {
        let subscriber = Subscriber(Process::start(
            self.client("mosquitto_sub").args(["-t", "#", "-F", "%r %t %p"]),
        ));
        wait_until("the subscription", || {
            run(self.client("mosquitto_pub").args(["-q", "0", "-t", "ready", "-m", "{}"])).ok();
            !subscriber.on("ready").is_empty()
        });
        subscriber
    }
}

pub struct Subscriber(Process);

#[derive(Debug, Clone)]
pub struct Message {
    pub retained: bool,
    pub topic: String,
    pub payload: Value,
}

impl Subscriber {
    pub fn messages(&self) -> Vec<Message> {
        let parse = |line: &str| {
            let [retained, topic, payload] =
                line.strip_suffix('\n')?.splitn(3, ' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            Some(Message {
                retained: retained == "1",
                topic: topic.into(),
                payload: serde_json::from_str(payload).unwrap_or_default(),
            })
        };
        self.0.output().split_inclusive('\n').filter_map(parse).collect()
    }

    /// The payloads on topics that end so.
    pub fn on(&self, ending: &str) -> Vec<Value> {
        self.messages()
            .into_iter()
            .filter(|message| message.topic.ends_with(ending))
            .map(|message| message.payload)
            .collect()
    }

    #[track_caller]
    pub fn wait(&self, ending: &str, test: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("a message on {ending}"), || self.on(ending).into_iter().find(&test))
    }
}
