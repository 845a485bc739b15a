//! The stores that are compared, and the timed loops. `java/DiskBench.java` has the same loops.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use eldest_disk::DiskLruCache;

/// A prime, so that reads visit every key, in an order unlike that of the writes.
const STRIDE: usize = 7919;

#[derive(Clone, Copy)]
pub struct Load {
    pub entries: usize,
    pub value_len: usize,
    /// In all, whatever the number of threads.
    pub reads: usize,
}

pub trait Subject {
    /// Writes new entries into an empty directory.
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration>;
    /// Reads whole values that `write` left.
    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration>;
}

/// As long as OkHttp's keys.
pub fn key(number: usize) -> String {
    format!("{number:032x}")
}

/// The start of a value. It shows a wrong read, and stops cacache from storing one value for all.
fn mark(number: usize) -> [u8; 2] {
    (number as u16).to_le_bytes()
}

fn time_writes(load: Load, write: impl Fn(&str, &[u8]) -> io::Result<()>) -> io::Result<Duration> {
    let keys: Vec<_> = (0..load.entries).map(key).collect();
    let mut value = vec![0; load.value_len];
    let start = Instant::now();
    for (number, key) in keys.iter().enumerate() {
        value[..2].copy_from_slice(&mark(number));
        write(key, &value)?;
    }
    Ok(start.elapsed())
}

/// `read` fills a buffer of the value's length, or replaces it.
fn time_reads(
    load: Load,
    threads: usize,
    read: impl Fn(&str, &mut Vec<u8>) -> io::Result<()> + Sync,
) -> io::Result<Duration> {
    let keys: Vec<_> = (0..load.entries).map(key).collect();
    let read_keys = |first: usize| -> io::Result<()> {
        let mut value = vec![0; load.value_len];
        for number in (0..load.reads / threads).map(|n| (first + n * STRIDE) % keys.len()) {
            read(&keys[number], &mut value)?;
            assert!(value.starts_with(&mark(number)), "another value was read");
        }
        Ok(())
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || read_keys(thread * load.entries / threads));
        let readers: Vec<_> = (0..threads).map(spawn).collect();
        readers
            .into_iter()
            .try_for_each(|reader| reader.join().expect("a reader panicked"))
    })?;
    Ok(start.elapsed())
}

pub struct Eldest {
    pub durable: bool,
}

impl Eldest {
    pub fn open(&self, dir: &Path) -> io::Result<DiskLruCache> {
        Ok(DiskLruCache::builder(dir, 1, 1, u64::MAX)
            .durable(self.durable)
            .open()?)
    }

    pub fn put(cache: &DiskLruCache, key: &str, value: &[u8]) -> io::Result<()> {
        let mut editor = cache.edit(key)?.expect("no other edit is open");
        editor.set(0, value)?;
        assert!(editor.commit()?);
        Ok(())
    }
}

impl Subject for Eldest {
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration> {
        let cache = self.open(dir)?;
        time_writes(load, |key, value| Self::put(&cache, key, value))
    }

    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration> {
        let cache = self.open(dir)?;
        time_reads(load, threads, |key, value| {
            cache
                .get(key)?
                .expect("it was written")
                .reader(0)
                .read_exact(value)
        })
    }
}

/// A durable commit waits for the disk four times, so only a few are timed. The entries to read
/// are written without syncing.
pub struct Durable {
    pub timed_entries: usize,
}

impl Subject for Durable {
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration> {
        let few = Load {
            entries: self.timed_entries,
            ..load
        };
        let time = Eldest { durable: true }.write(&dir.join("timed"), few)?;
        Eldest { durable: false }.write(dir, load)?;
        Ok(time.mul_f64(load.entries as f64 / few.entries as f64))
    }

    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration> {
        Eldest { durable: true }.read(dir, load, threads)
    }
}

pub struct Cacache;

impl Subject for Cacache {
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration> {
        time_writes(load, |key, value| {
            cacache::write_sync(dir, key, value)
                .map(drop)
                .map_err(io::Error::other)
        })
    }

    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration> {
        time_reads(load, threads, |key, value| {
            *value = cacache::read_sync(dir, key).map_err(io::Error::other)?;
            Ok(())
        })
    }
}

/// One file for each key, with no journal, no limit and no atomic update.
pub struct PlainFiles;

impl Subject for PlainFiles {
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration> {
        time_writes(load, |key, value| fs::write(dir.join(key), value))
    }

    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration> {
        time_reads(load, threads, |key, value| {
            fs::File::open(dir.join(key))?.read_exact(value)
        })
    }
}

/// OkHttp's implementation, in one JVM that lasts for the whole run and times itself.
pub struct Java {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Java {
    const NEEDS: &str = "the Java side needs a JDK and libokhttp-java, or ELDEST_OKHTTP_CLASSPATH";

    pub fn start() -> io::Result<Self> {
        let jars = std::env::var("ELDEST_OKHTTP_CLASSPATH");
        let mut child = Command::new("java")
            .args([
                "-cp",
                jars.as_deref()
                    .unwrap_or("/usr/share/java/okhttp.jar:/usr/share/java/okio.jar"),
            ])
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/java/DiskBench.java"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|cause| io::Error::other(format!("{}: {cause}", Self::NEEDS)))?;
        Ok(Self {
            replies: BufReader::new(child.stdout.take().expect("it is piped")),
            child,
        })
    }

    pub fn open(&mut self, dir: &Path) -> io::Result<Duration> {
        self.call("open", dir, &[])
    }

    fn call(&mut self, command: &str, dir: &Path, numbers: &[usize]) -> io::Result<Duration> {
        let numbers: String = numbers.iter().map(|number| format!("\t{number}")).collect();
        writeln!(
            self.child.stdin.as_ref().expect("it is piped"),
            "{command}\t{}{numbers}",
            dir.display()
        )?;
        let mut reply = String::new();
        self.replies.read_line(&mut reply)?;
        let nanos = reply
            .trim()
            .parse()
            .map_err(|_| io::Error::other(format!("`{command}` failed; {}", Self::NEEDS)))?;
        Ok(Duration::from_nanos(nanos))
    }
}

impl Subject for Java {
    fn write(&mut self, dir: &Path, load: Load) -> io::Result<Duration> {
        self.call("write", dir, &[load.entries, load.value_len])
    }

    fn read(&mut self, dir: &Path, load: Load, threads: usize) -> io::Result<Duration> {
        self.call(
            "read",
            dir,
            &[load.entries, load.value_len, load.reads, threads],
        )
    }
}

impl Drop for Java {
    fn drop(&mut self) {
        // `wait` closes its input, which ends it.
        let _ = self.child.wait();
    }
}
