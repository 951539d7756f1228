//! `index.html` in Chromium, which is driven through a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use super::bench::Bench;
use super::report::list;

struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
}

impl Browser {
    fn open(bench: &Bench, page: &str) -> Self {
        // It does not start as root with its sandbox on.
        let start = r#"((EUID == 0)) && flag=--no-sandbox || flag=
            HOME=$PWD exec timeout 600 chromium --headless --disable-gpu --disable-quic --no-first-run $flag \
                --disable-background-networking --disable-component-update --disable-sync \
                --user-data-dir="$PWD/profile" --remote-debugging-pipe 3<&0 4>&1 &>browser.log"#;
        let mut process =
            bench.sh.command(start).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, answers, session: Value::Null };
        let url = format!("file://{}", bench.sh.path(page).display());
        let target = browser.ask("Target.createTarget", json!({ "url": url }))["targetId"].clone();
        let attach = json!({ "targetId": target, "flatten": true });
        browser.session = browser.ask("Target.attachToTarget", attach)["sessionId"].clone();
        while browser.evaluate("location.protocol + document.readyState") != "file:complete" {
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        browser
    }

    fn ask(&mut self, method: &str, parameters: Value) -> Value {
        let mut message = json!({ "id": 1, "method": method, "params": parameters });
        if !self.session.is_null() {
            message["sessionId"] = self.session.clone();
        }
        write!(self.process.stdin.as_ref().unwrap(), "{message}\0").unwrap();
        loop {
            let mut text = Vec::new();
            assert!(self.answers.read_until(0, &mut text).unwrap() > 0, "the browser has ended");
            let answer: Value = serde_json::from_slice(&text[..text.len() - 1]).unwrap();
            if answer["id"] == 1 {
                return answer["result"].clone();
            }
        }
    }

    fn evaluate(&mut self, expression: &str) -> Value {
        let parameters = json!({ "expression": expression, "returnByValue": true });
        self.ask("Runtime.evaluate", parameters)["result"]["value"].clone()
    }

    /// What a reader sees of the first element that matches.
    fn text_of(&mut self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector('{selector}').innerText"));
        text.as_str().unwrap_or_else(|| panic!("the page has no {selector}")).into()
    }
}

impl Drop for Browser {
    /// It ends when its pipe is closed.
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        let _ = self.process.wait();
    }
}

#[test]
fn the_page_shows_what_the_json_has_and_fits_a_narrow_window() {
    let Some(bench) = Bench::new() else { return };
    let arguments =
        "--only mkdir --without space-reuse,odd-names --sequences 0 --timeout 40 ./sfs-g";
    let report = bench.try_driver(1, "long_name_is_cut", arguments);
    let bug = &report["bugs"][0];
    let mut browser = Browser::open(&bench, "report/index.html");

    let commands: Vec<&str> =
        list(bug, "reproduction").iter().map(|line| line.as_str().unwrap()).collect();
    assert_eq!(browser.text_of("#bug-1 .commands").trim_end(), commands.join("\n"));
    let text = browser.text_of("#bug-1");
    for shown in [
        &bug["title"],
        &bug["wrong"],
        &bug["stack"][0]["text"],
        &bug["memory_errors"][0]["message"],
    ] {
        assert!(text.contains(shown.as_str().unwrap()), "{shown} is not in {text}");
    }
    assert!(!text.contains(&"n".repeat(20)) && !text.contains("repair"), "{text}");
    let rows = browser.evaluate("document.querySelectorAll('#bug-1 .access').length");
    assert_eq!(rows, list(bug, "accesses").len());

    let line = bug["stack"][0]["text"].as_str().unwrap();
    assert!(!browser.text_of(".access.wrong").contains(line));
    browser.evaluate("document.querySelector('.access.wrong summary').click()");
    assert!(browser.text_of(".access.wrong").contains(line));
    browser.evaluate("document.querySelector('ol a').click()");
    assert_eq!(browser.evaluate("document.querySelector(':target').id"), "bug-1");

    for width in [400, 1200] {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        browser.ask("Emulation.setDeviceMetricsOverride", screen);
        let needed = browser.evaluate("document.documentElement.scrollWidth");
        assert!(needed.as_u64().unwrap() <= width, "{needed} pixels in a window of {width}");
    }
}
