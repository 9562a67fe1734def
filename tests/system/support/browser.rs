//! Headless Chromium, driven through ChromeDriver.

use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};

use super::{Process, free_port, http, repository, wait_for, wait_for_port, wait_until};

pub struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn start() -> Self {
        let port = free_port();
        let driver = Process::start(Command::new("chromedriver").arg(format!("--port={port}")));
        wait_for_port(port);
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium refuses to run as root with its sandbox on.
        arguments.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut browser =
            Self { session: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let options = json!({"acceptInsecureCerts": true, "goog:chromeOptions": {"args": arguments}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": options}}));
        browser.session += &format!(
            "/{}",
            session["sessionId"]
                .as_str()
                .unwrap_or_else(|| panic!("Chromium did not start: {session}"))
        );
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        http()
            .post(format!("{}{path}", self.session))
            .send_json(body)
            .unwrap()
            .body_mut()
            .read_json::<Value>()
            .unwrap()["value"]
            .take()
    }

    fn get(&self, path: &str) -> Value {
        http()
            .get(format!("{}{path}", self.session))
            .call()
            .unwrap()
            .body_mut()
            .read_json::<Value>()
            .unwrap()["value"]
            .take()
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    pub fn resize(&self, width: u32, height: u32) {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size}),
        );
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Waits until the element shows this text.
    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        self.sees_after(|| (), selector, text);
    }

    /// A banner that comes or goes moves the page from under the pointer, so the action is repeated.
    #[track_caller]
    pub fn sees_after(&self, action: impl Fn(), selector: &str, text: &str) {
        let shown = format!(
            "[...document.querySelectorAll({})].filter(e => e.checkVisibility()).map(e => e.innerText).join()",
            json!(selector)
        );
        wait_until(&format!("`{text}` in {selector}"), || {
            action();
            self.evaluate(&shown).as_str().is_some_and(|shown| shown.contains(text))
        });
    }

    /// Tries until the element is there and takes the action, as a real pointer or keyboard would.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: &Value) {
        wait_for(selector, || {
            let found = self.post("/element", json!({"using": "css selector", "value": selector}));
            let id = found["element-6066-11e4-a52e-4f735466cecf"].as_str()?;
            self.post(&format!("/element/{id}/{action}"), body.clone()).is_null().then_some(())
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", &json!({}));
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.act(selector, "clear", &json!({}));
        self.act(selector, "value", &json!({"text": text}));
    }

    /// Each finger, or the mouse if there is one, goes from its first x to its second, in pixels from the element's middle.
    pub fn sweep(&self, selector: &str, strokes: &[[i32; 2]]) {
        let origin = self.post("/element", json!({"using": "css selector", "value": selector}));
        let kind = if strokes.len() == 1 { "mouse" } else { "touch" };
        let pointer = |(index, [from, to]): (usize, &[i32; 2])| {
            let go = |x| json!({"type": "pointerMove", "origin": origin, "x": x, "y": 0, "duration": 100});
            let steps = [
                go(from),
                json!({"type": "pointerDown", "button": 0}),
                go(to),
                json!({"type": "pointerUp", "button": 0}),
            ];
            json!({"type": "pointer", "id": format!("{kind}{index}"), "parameters": {"pointerType": kind}, "actions": steps})
        };
        let actions: Vec<_> = strokes.iter().enumerate().map(pointer).collect();
        assert_eq!(self.post("/actions", json!({"actions": actions})), Value::Null);
    }

    pub fn download_into(&self, directory: &std::path::Path) {
        let place = json!({"behavior": "allow", "downloadPath": directory});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Browser.setDownloadBehavior", "params": place}),
        );
    }

    /// At the size of a 7-inch panel, and then wide.
    pub fn screenshots(&self, name: &str) {
        let fitted = "[...document.querySelectorAll('figure')].every(f => !f.clientWidth
            || (f.querySelector('img')?.naturalWidth ?? f.querySelector('svg')?.width.baseVal.value) == f.clientWidth)";
        for (width, height) in [(800, 480), (1280, 720)] {
            self.resize(width, height);
            wait_until("the charts to fit", || self.evaluate(fitted) == true);
            self.screenshot(&format!("{name}-{width}"));
            let fits = "[document.documentElement, ...document.querySelectorAll('section')].every(e => e.scrollWidth <= e.clientWidth)";
            assert_eq!(self.evaluate(fits), true, "{name} is too wide for {width}");
        }
    }

    pub fn switch_to_new_tab(&self) {
        let handle = wait_for("a second tab", || self.get("/window/handles").get(1).cloned());
        self.post("/window", json!({"handle": handle}));
    }

    /// Script errors, and whatever the content security policy has blocked.
    pub fn errors(&self) -> Vec<Value> {
        let log = self.post("/se/log", json!({"type": "browser"}));
        log.as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["level"] == "SEVERE" && entry["source"] != "network")
            .cloned()
            .collect()
    }

    /// Into target/screenshots.
    pub fn screenshot(&self, name: &str) {
        let (directory, png) = (repository("target/screenshots"), self.get("/screenshot"));
        std::fs::create_dir_all(&directory).unwrap();
        std::fs::write(
            directory.join(format!("{name}.png")),
            base64::engine::general_purpose::STANDARD.decode(png.as_str().unwrap()).unwrap(),
        )
        .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = http().delete(&self.session).call();
    }
}
