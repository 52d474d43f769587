use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::Value;

const PATIENCE: Duration = Duration::from_secs(120);
pub(crate) const SECRET: &str = "0123456789abcdef0123456789abcdef";
pub(crate) const CHAT: &str =
    "[tables.threads]\n[tables.notes]\n[tables.messages]\nreferences = { thread = \"threads\" }";

pub(crate) const LISTS: &str = r#"
    [tables.lists]
    realm = "own"
    grants = [{ user = "owner", role = "owner" }]

    [tables.members]
    references = { list = "lists" }
    realm = { parent = "list" }
    grants = [{ user = "user", role_field = "role" }]

    [tables.todos]
    references = { list = "lists" }
    realm = { parent = "list" }

    [tables.comments]
    references = { todo = "todos" }
    realm = { parent = "todo" }

    [tables.channels]
    realm = "own"
    grants = [{ members_if = "public", role = "editor" }]
    on_demand = true

    [tables.messages]
    references = { channel = "channels" }
    realm = { parent = "channel" }

    [tables.notes]
"#;

/// A folder to run commands in.
pub(crate) struct Site(tempfile::TempDir);

/// How a command ended.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A site with these replicas of the workspace `w` on `sqlite:server.db`.
    pub(crate) fn with(replicas: &[&str]) -> Self {
        let site = Self::new();
        site.init(replicas, "sqlite:server.db");
        site
    }

    pub(crate) fn init(&self, replicas: &[&str], remote: &str) {
        for db in replicas {
            self.ok(&format!("init --db {db} --remote {remote} --workspace w"));
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// The arguments are split at spaces, and leading `NAME=value` words are the environment.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_synclane"));
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("SYNCLANE_")) {
            command.env_remove(name);
        }
        let mut words = line.split_whitespace().peekable();
        while let Some(word) = words.next_if(|word| word.starts_with(char::is_uppercase)) {
            command.envs(word.split_once('='));
        }
        command.args(words).current_dir(self.0.path());
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(self.command(line).spawn().unwrap())
    }

    pub(crate) fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut child = self.command(line).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        Ran::of(child)
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!(ran.code, Some(0), "{line}: {ran:?}");
        ran.out
    }

    /// Runs a command that must end with `code`, print no result, and say `words`.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str, code: i32, words: &str) -> String {
        let ran = self.run(line);
        let is_right = ran.code == Some(code) && ran.out.is_empty() && ran.err.contains(words);
        assert!(is_right, "{line}: wanted {code} and {words:?}, got {ran:?}");
        ran.err
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap();
        self.ok(line).lines().map(parse).collect()
    }

    #[track_caller]
    pub(crate) fn status(&self, db: &str) -> Value {
        self.json(&format!("status --db {db} --json")).remove(0)
    }

    #[track_caller]
    pub(crate) fn sync(&self, replicas: &[&str]) {
        for db in replicas {
            self.ok(&format!("sync --db {db}"));
        }
    }

    pub(crate) fn start(&self, line: &str) -> Running {
        let errors = tempfile::NamedTempFile::new().unwrap();
        let mut command = self.command(line);
        let mut child = command.stderr(errors.reopen().unwrap()).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
        std::thread::spawn(move || output.try_for_each(|line| sender.send(line.unwrap())));
        Running {
            child,
            lines,
            errors,
        }
    }

    /// Starts `serve` or `inspect` on a free port, and gives its URL.
    pub(crate) fn listen(&self, line: &str) -> (Running, String) {
        let running = self.start(&format!("SYNCLANE_LISTEN=127.0.0.1:0 {line}"));
        let url = running
            .line()
            .strip_prefix("listening on ")
            .unwrap()
            .to_owned();
        (running, url)
    }
}

impl Ran {
    pub(crate) fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        Self {
            code: output.status.code(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

/// A command in the background. Dropping it kills it.
pub(crate) struct Running {
    child: Child,
    lines: mpsc::Receiver<String>,
    errors: tempfile::NamedTempFile,
}

impl Running {
    #[track_caller]
    pub(crate) fn line(&self) -> String {
        let line = self.lines.recv_timeout(PATIENCE);
        line.unwrap_or_else(|_| panic!("no output; it said: {}", self.errors()))
    }

    pub(crate) fn errors(&self) -> String {
        fs::read_to_string(self.errors.path()).unwrap()
    }

    /// Sends a signal, and gives the exit code.
    pub(crate) fn stop(&mut self, signal: &str) -> Option<i32> {
        let kill = format!("kill -{signal} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
        eventually("it ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// JSON Lines in key order.
pub(crate) fn records(prefix: &str, count: usize) -> String {
    let line = |n| {
        format!(
            "{{\"id\":\"{prefix}{n:05}\",\"n\":{n}.0,\"text\":\"{:>60}\"}}\n",
            "é"
        )
    };
    (0..count).map(line).collect()
}

/// The whole answer to an HTTP GET, with `headers` each ending in CRLF.
pub(crate) fn http_get(url: &str, path: &str, headers: &str) -> String {
    let host = url.strip_prefix("http://").unwrap();
    let mut socket = std::net::TcpStream::connect(host).unwrap();
    let request =
        format!("GET {path} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n{headers}\r\n");
    socket.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(socket).unwrap()
}
