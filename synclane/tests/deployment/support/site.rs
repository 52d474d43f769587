//! A folder, and the `synclane` processes that run in it.

use std::fs;
use std::path::PathBuf;
use std::process::{ExitStatus, Output, Stdio};

use synclane::{Replica, ReplicaBuilder, Token};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Records, WORKSPACE, http, soon};

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_synclane");
pub(crate) const BACKEND: &str = "sqlite:server.db";
pub(crate) const SECRET: &str = "a secret of more than thirty-two bytes";

/// Command lines are split at spaces, and name files within the folder.
pub(crate) struct Site(TempDir);

impl Site {
    pub(crate) fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.write("secret", SECRET);
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        self.prepare(Command::new(PROGRAM), line)
    }

    /// A command line for another build of `synclane`.
    pub(crate) fn command_of(&self, program: &str, line: &str) -> Command {
        self.prepare(Command::new(program), line)
    }

    /// A command whose writes fail where they would take a file past `bytes`.
    pub(crate) fn command_with_room(&self, bytes: u64, line: &str) -> Command {
        let blocks = bytes / 512;
        let script = format!(r#"trap '' XFSZ; ulimit -S -f {blocks} && exec "$0" "$@""#);
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &script, PROGRAM]);
        self.prepare(shell, line)
    }

    /// The environment is emptied, since every option can also come from there.
    fn prepare(&self, mut command: Command, line: &str) -> Command {
        command.args(line.split(' ')).current_dir(&self.0);
        command.env_clear().stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// Runs a command that must succeed, and gives its standard output.
    pub(crate) async fn run(&self, line: &str) -> String {
        Process::succeed(&mut self.command(line)).await
    }

    /// A gateway on the site's SQLite file that admits everybody.
    pub(crate) async fn serve(&self) -> Server {
        self.serve_on(BACKEND).await
    }

    pub(crate) async fn serve_on(&self, backend: &str) -> Server {
        Server::start(&mut self.command(&format!("serve --backend {backend} --no-auth"))).await
    }

    /// A gateway that admits those with a [`token`](Self::token).
    pub(crate) async fn serve_guarded(&self, backend: &str) -> Server {
        let line = format!("serve --backend {backend} --jwt-secret-file secret");
        Server::start(&mut self.command(&line)).await
    }

    pub(crate) async fn token(&self, user: &str) -> Token {
        let line = format!("token --jwt-secret-file secret --user {user}");
        Token::new(self.run(&line).await)
    }

    /// Makes `user` an editor.
    pub(crate) async fn admit(&self, backend: &str, user: &str) {
        let place = format!("--backend {backend} --workspace {WORKSPACE}");
        let line = format!("member add {place} --user {user} --role editor");
        self.run(&line).await;
    }

    /// Makes a replica for the command to use.
    pub(crate) async fn init(&self, db: &str, remote: &str) {
        let line = format!("init --db {db} --remote {remote} --workspace {WORKSPACE}");
        self.run(&line).await;
    }

    /// Writes `notes` to a file, and gives the command line that imports it.
    pub(crate) fn import_line(&self, db: &str, notes: &Records) -> String {
        let lines: String = notes.values().map(|note| format!("{note}\n")).collect();
        self.write(&format!("{db}.jsonl"), &lines);
        format!("import --db {db} notes {db}.jsonl")
    }

    pub(crate) fn builder(&self, db: &str) -> ReplicaBuilder {
        Replica::builder(self.path(db)).with_workspace(WORKSPACE)
    }

    /// Opens a replica in this process.
    pub(crate) async fn open(&self, db: &str) -> Replica {
        self.builder(db).open().await.unwrap()
    }

    /// Copies a SQLite file, which may be in use.
    pub(crate) fn back_up(&self, db: &str, backup: &str) {
        let file = rusqlite::Connection::open(self.path(db)).unwrap();
        let backup = self.path(backup).display().to_string();
        file.execute("VACUUM INTO ?", [backup]).unwrap();
    }

    pub(crate) fn assert_whole(&self, db: &str) {
        let file = rusqlite::Connection::open(self.path(db)).unwrap();
        let verdict = file.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
        assert_eq!(verdict.unwrap(), "ok", "{db}");
    }
}

/// A running command, which is killed when this is dropped. The test prints its
/// standard error.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::spawn(command.stdout(Stdio::null()))
    }

    fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let id = child.id().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                println!("[{id}] {line}");
            }
        });
        Self(child)
    }

    /// Gives the standard output of a command that must succeed.
    pub(crate) async fn succeed(command: &mut Command) -> String {
        String::from_utf8(Self::ending_with(0, command).await.stdout).unwrap()
    }

    /// Gives the standard error of a command that must fail.
    pub(crate) async fn fail(command: &mut Command) -> String {
        String::from_utf8(Self::ending_with(1, command).await.stderr).unwrap()
    }

    /// Runs a command that must exit with `code`.
    pub(crate) async fn ending_with(code: i32, command: &mut Command) -> Output {
        let output = soon("the command ends", command.output()).await.unwrap();
        let (line, said) = (command.as_std(), String::from_utf8_lossy(&output.stderr));
        assert_eq!(output.status.code(), Some(code), "{line:?}: {said}");
        output
    }

    pub(crate) async fn ended(&mut self) -> ExitStatus {
        soon("the command ends", self.0.wait()).await.unwrap()
    }

    /// Sends SIGKILL, and waits until the process is gone.
    pub(crate) async fn kill(&mut self) {
        self.0.kill().await.unwrap();
    }

    /// Sends the signal `name`, such as `STOP`.
    pub(crate) async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id().unwrap());
        Self::succeed(Command::new("/bin/sh").args(["-c", &kill])).await;
    }

    /// Lifts the limit of [`Site::command_with_room`].
    #[cfg(target_os = "linux")]
    pub(crate) async fn make_room(&self) {
        let id = self.0.id().unwrap().to_string();
        Self::succeed(Command::new("prlimit").args(["--fsize=unlimited:", "--pid", &id])).await;
    }

    /// The most bytes that were ever resident.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id().unwrap())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes = line.unwrap().trim_end_matches("kB").trim();
        kibibytes.parse::<usize>().unwrap() << 10
    }
}

/// A running `synclane serve`.
pub(crate) struct Server {
    pub(crate) url: String,
    pub(crate) process: Process,
}

impl Server {
    pub(crate) async fn start(serve: &mut Command) -> Self {
        let serve = serve.args(["--listen", "127.0.0.1:0"]);
        let mut process = Process::spawn(serve.stdout(Stdio::piped()));
        let mut output = BufReader::new(process.0.stdout.as_mut().unwrap()).lines();
        let line = soon("the gateway listens", output.next_line()).await;
        let line = line.unwrap().expect("the gateway should start");
        let url = line.strip_prefix("listening on ").unwrap().into();
        Self { url, process }
    }

    pub(crate) async fn health(&self) -> u16 {
        self.get("healthz").await.status().as_u16()
    }

    /// The sum of the series whose name and labels start with `series`.
    pub(crate) async fn metric(&self, series: &str) -> u64 {
        let text = self.get("metrics").await.text().await.unwrap();
        let prefix = format!("synclane_{series}");
        let lines = text.lines().filter(|line| line.starts_with(&prefix));
        let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
        values.sum()
    }

    async fn get(&self, route: &str) -> reqwest::Response {
        let request = http().get(format!("{}/{route}", self.url));
        soon("the gateway answers", request.send()).await.unwrap()
    }
}
