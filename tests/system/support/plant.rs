//! `peroxd demo --plant`, and the commands against it.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use base64::Engine;

use super::{Outcome, PEROXD, Process, free_port, run, wait_for_port};

pub struct Plant {
    pub demo: Process,
    pub config: PathBuf,
    pub password: String,
    pub web_port: u16,
}

impl Plant {
    /// At this speed, no new cycle ends for hours.
    pub fn with_history(cycles: u32) -> Self {
        Self::start(&format!("--speed 0.1 --cycles {cycles}"))
    }

    pub fn start(flags: &str) -> Self {
        let web_port = free_port();
        let arguments = format!("demo --plant --listen 127.0.0.1:{web_port} {flags}");
        let mut demo = Process::start(Command::new(PEROXD).args(arguments.split(' ')));
        // A long history takes minutes.
        while !demo.output().contains("--config") {
            assert!(!demo.has_ended());
            std::thread::sleep(Duration::from_millis(100));
        }
        let (config, password) = (demo.word_after("--config ").into(), demo.word_after("#demo="));
        wait_for_port(web_port);
        Self { demo, config, password, web_port }
    }

    /// `arguments` are split at spaces.
    pub fn run(&self, arguments: &str) -> Outcome {
        run(Command::new(PEROXD).args(arguments.split(' ')).arg("--config").arg(&self.config))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.config.with_file_name(name)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.web_port)
    }

    /// The reviewer's `Authorization` header.
    pub fn authorization(&self) -> String {
        format!(
            "Basic {}",
            base64::engine::general_purpose::STANDARD.encode(format!("demo:{}", self.password))
        )
    }
}

impl Drop for Plant {
    /// A demo that is killed leaves its directory behind.
    fn drop(&mut self) {
        if !self.demo.has_ended() {
            self.demo.terminate();
        }
    }
}
