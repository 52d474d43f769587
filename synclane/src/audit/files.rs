//! The folder of a recording: a JSON Lines file a day.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use synclane_core::{
    Change, Checkpoint, Error, ErrorKind, Result, Timestamp, Version, WorkspaceId,
};

const EXTENSION: &str = "jsonl";
const SUMMARY: &str = "cursors.json";

/// One line: the changes of a workspace after one version and up to another.
#[derive(Serialize, Deserialize)]
pub(super) struct Batch<Changes = Vec<Change>> {
    #[serde(rename = "workspaceId")]
    pub(super) workspace: WorkspaceId,
    pub(super) after: Version,
    pub(super) cursor: Version,
    #[serde(default, skip_serializing_if = "Version::is_zero")]
    pub(super) horizon: Version,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) checkpoint: Option<Checkpoint>,
    pub(super) changes: Changes,
}

/// Reads the lines of one file.
pub(super) struct Lines {
    path: PathBuf,
    file: BufReader<File>,
    number: u64,
    /// The bytes of the whole lines that have been read.
    pub(super) offset: u64,
    /// Whether the file ended in the middle of a line.
    pub(super) is_torn: bool,
}

impl Lines {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self {
            file: BufReader::new(File::open(path).map_err(failed(path))?),
            path: path.into(),
            number: 0,
            offset: 0,
            is_torn: false,
        })
    }

    pub(super) fn next<C: DeserializeOwned>(&mut self) -> Result<Option<Batch<C>>> {
        loop {
            let mut line = Vec::new();
            let read = self.file.read_until(b'\n', &mut line);
            if read.map_err(failed(&self.path))? == 0 {
                return Ok(None);
            }
            self.number += 1;
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
            let batch = match serde_json::from_slice(text) {
                Ok(batch) => Some(batch),
                Err(_) if text.trim_ascii().is_empty() => None,
                // After a power cut, what never reached the disk can read as zeros.
                Err(cause) if !text.ends_with(b"\n") && (cause.is_eof() || text.contains(&0)) => {
                    self.is_torn = true;
                    return Ok(None);
                }
                Err(cause) => {
                    let (path, number) = (self.path.display(), self.number);
                    let message = format!("{path}: line {number} is no recorded batch");
                    return Err(Error::new(ErrorKind::Invalid, message).with_source(cause));
                }
            };
            self.offset += line.len() as u64;
            if batch.is_some() {
                return Ok(batch);
            }
        }
    }
}

/// The daily files of a folder, oldest first.
pub(super) fn daily_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).map_err(failed(folder))?;
    let paths = entries.map(|entry| Ok(entry?.path()));
    let mut paths = paths
        .collect::<io::Result<Vec<_>>>()
        .map_err(failed(folder))?;
    paths.retain(|path| path.extension().is_some_and(|found| found == EXTENSION));
    paths.sort();
    Ok(paths)
}

/// How far each workspace was recorded when the file `day` was begun. With it, a recorder
/// that starts need not read older files, which may have been moved away.
#[derive(Default, Serialize, Deserialize)]
struct Summary {
    day: String,
    cursors: BTreeMap<WorkspaceId, (Version, Option<Checkpoint>)>,
}

/// Appends to the files of a folder, and locks the folder against other recorders.
pub(super) struct Writer {
    folder: PathBuf,
    _lock: File,
    /// The current summary. The one on disk is written only when a new day begins.
    summary: Summary,
    /// The file of the summary's day, and the length of its whole lines.
    file: Option<(File, u64)>,
}

impl Writer {
    pub(super) fn open(folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(&folder).map_err(failed(&folder))?;
        let lock = File::create(folder.join("lock")).map_err(failed(&folder))?;
        lock.try_lock().map_err(|refusal| match refusal {
            TryLockError::Error(cause) => failed(&folder)(cause),
            TryLockError::WouldBlock => {
                let folder = folder.display();
                let message =
                    format!("another recorder is using {folder}; give each its own folder");
                Error::new(ErrorKind::Invalid, message)
            }
        })?;

        // If the summary cannot be read, it is rebuilt from all daily files.
        let stored = fs::read(folder.join(SUMMARY)).unwrap_or_default();
        let mut summary: Summary = serde_json::from_slice(&stored).unwrap_or_default();
        for path in daily_files(&folder)? {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            let is_day = humantime::parse_rfc3339(&format!("{stem}T00:00:00Z")).is_ok();
            if is_day && *stem >= *summary.day {
                summary.day = stem.into();
                summary.read_and_repair(&path)?;
            }
        }
        Ok(Self {
            folder,
            _lock: lock,
            summary,
            file: None,
        })
    }

    /// How far `workspace` is recorded.
    pub(super) fn cursor(&self, workspace: &WorkspaceId) -> (Version, Option<Checkpoint>) {
        let known = self.summary.cursors.get(workspace);
        known.cloned().unwrap_or_default()
    }

    pub(super) fn append(&mut self, batch: Batch, now: Timestamp) -> Result<()> {
        self.write(&batch, now).map_err(failed(&self.folder))?;
        self.summary.note(batch);
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.iter().try_for_each(|(file, _)| file.sync_data())
    }

    fn write(&mut self, batch: &Batch, now: Timestamp) -> io::Result<()> {
        let mut line = serde_json::to_vec(batch)?;
        line.push(b'\n');
        // Files are replayed in the order of their names, so an earlier file is never
        // reopened, even if the clock was set back.
        let today = day_of(now);
        if today > self.summary.day {
            self.sync()?;
            self.file = None;
            self.summary.day = today;
        }
        let (file, length) = match &mut self.file {
            Some(open) => open,
            None => {
                let opened = self.begin_day()?;
                self.file.insert(opened)
            }
        };
        // A write that failed may have left a part of its line.
        if file.seek(SeekFrom::End(0))? > *length {
            file.set_len(*length)?;
            file.seek(SeekFrom::End(0))?;
        }
        file.write_all(&line)?;
        *length = file.stream_position()?;
        Ok(())
    }

    fn begin_day(&self) -> io::Result<(File, u64)> {
        let path = self
            .folder
            .join(&self.summary.day)
            .with_extension(EXTENSION);
        let mut options = File::options();
        let file = options
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        let length = file.metadata()?.len();
        if length == 0 {
            let draft = self.folder.join(SUMMARY).with_extension("new");
            fs::write(&draft, serde_json::to_vec(&self.summary)?)?;
            fs::rename(draft, self.folder.join(SUMMARY))?;
        }
        Ok((file, length))
    }
}

impl Summary {
    fn note<C>(&mut self, batch: Batch<C>) {
        self.cursors
            .insert(batch.workspace, (batch.cursor, batch.checkpoint));
    }

    /// Reads a file, and makes it end in a whole line. What a torn line held is
    /// recorded again, since no cursor has passed it.
    fn read_and_repair(&mut self, path: &Path) -> Result<()> {
        let mut lines = Lines::open(path)?;
        while let Some(batch) = lines.next::<IgnoredAny>()? {
            self.note(batch);
        }
        if lines.is_torn {
            tracing::warn!(?path, "removing a torn last line");
        }
        truncate_to_whole_line(path, lines.offset).map_err(failed(path))
    }
}

fn truncate_to_whole_line(path: &Path, length: u64) -> io::Result<()> {
    let mut file = File::options().read(true).write(true).open(path)?;
    file.set_len(length)?;
    let mut last = *b"\n";
    if length > 0 {
        file.seek(SeekFrom::End(-1))?;
        io::Read::read_exact(&mut file, &mut last)?;
    }
    match &last {
        b"\n" => Ok(()),
        _ => file.write_all(b"\n"),
    }
}

/// The date in UTC, as `2026-12-31`.
fn day_of(time: Timestamp) -> String {
    const END_OF_9999: i64 = 253_402_300_799_000;
    let since = Duration::from_millis(time.as_millis().clamp(0, END_OF_9999).unsigned_abs());
    let mut text = humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string();
    text.truncate("2026-12-31".len());
    text
}

pub(super) fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| {
        let kind = match cause.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            _ => ErrorKind::Storage,
        };
        Error::new(kind, format!("cannot use {}", path.display())).with_source(cause)
    }
}
