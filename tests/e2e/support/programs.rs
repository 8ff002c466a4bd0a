//! Running our two programs and the system's tools.

use serde_json::Value;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;
use std::{env, fmt};

/// A `Command` from words of mixed types.
macro_rules! command {
    ($program:expr $(, $argument:expr)* $(,)?) => {{
        #[allow(unused_mut)]
        let mut command = std::process::Command::new(&$program);
        $(command.arg(&$argument);)*
        command
    }};
}

/// Runs a program that must succeed, and gives its standard output.
macro_rules! run {
    ($($word:expr),+ $(,)?) => {
        $crate::support::Outcome::of(&mut command!($($word),+)).success().stdout
    };
}

pub const FSXFORM: &str = env!("CARGO_BIN_EXE_fsxform");

/// Cargo builds only this package's programs for a test, so ask it for the other one.
pub static RESTORE: LazyLock<PathBuf> = LazyLock::new(|| {
    if !super::is_guest() {
        let mut build = command!(env!("CARGO"), "build", "--bins", "--test=e2e");
        build.args((!cfg!(debug_assertions)).then_some("--release"));
        Outcome::of(without_package_variables(&mut build).current_dir(super::repository("")))
            .success();
    }
    Path::new(FSXFORM).with_file_name("fsxform-restore")
});

/// What cargo tells a test about its package would make an inner cargo rebuild.
pub fn without_package_variables(command: &mut Command) -> &mut Command {
    for (name, _) in env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG_")) {
        command.env_remove(name);
    }
    command.env_remove("CARGO_MANIFEST_DIR")
}

pub fn fsxform(verb: &str, device: impl AsRef<OsStr>, options: &[&str]) -> Outcome {
    Outcome::of(command!(FSXFORM, verb, device).args(options))
}

pub fn restore(device: impl AsRef<OsStr>, options: &[&str]) -> Outcome {
    Outcome::of(command!(*RESTORE, device).args(options))
}

/// The `state` of `fsxform status --json`.
#[track_caller]
pub fn state(device: impl AsRef<OsStr>) -> String {
    let status = fsxform("status", device, &["--json"]).success().json();
    status["state"].as_str().expect("status has a state").to_owned()
}

/// How a program ended. The assertions show all of its output when they fail.
#[must_use]
pub struct Outcome {
    command: String,
    /// `None` if a signal killed it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        match command.stdin(Stdio::null()).output() {
            Ok(output) => Self::new(command, &output),
            Err(cause) => panic!("cannot run {command:?}: {cause}; scripts/setup installs tools"),
        }
    }

    pub fn new(command: &Command, output: &Output) -> Self {
        Self {
            command: format!("{command:?}"),
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Checked {
        assert_eq!(self.status, Some(status), "{self}");
        Checked { stdout: self.stdout.clone(), stderr: self.stderr.clone(), all: self.to_string() }
    }

    #[track_caller]
    pub fn success(self) -> Checked {
        self.exits(0)
    }

    #[track_caller]
    pub fn refused(self) -> Checked {
        self.exits(3)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ended with {:?}\n{}{}", self.command, self.status, self.stdout, self.stderr)
    }
}

/// The output of a program that ended as expected.
pub struct Checked {
    pub stdout: String,
    pub stderr: String,
    all: String,
}

impl Checked {
    fn mentions(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.mentions(text), "expected {text:?} from {}", self.all);
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(!self.mentions(text), "did not expect {text:?} from {}", self.all);
        self
    }

    /// The result of a `--json` command: the last line of its standard output.
    #[track_caller]
    pub fn json(&self) -> Value {
        let result = serde_json::from_str(self.stdout.lines().last().unwrap_or_default());
        result.unwrap_or_else(|cause| panic!("no JSON result ({cause}) from {}", self.all))
    }
}

/// `fsxform` under strace, which sends it `signal` as it is about to make its `nth` flush.
pub fn signalled_at_flush(signal: &str, nth: usize) -> Command {
    let inject = format!("inject=fdatasync:signal={signal}:when={nth}");
    command!("strace", "-o", "/dev/null", "-e", "trace=fdatasync", "-e", inject, FSXFORM)
}

/// Runs a conversion, and kills it once it is armed.
#[track_caller]
pub fn interrupt_conversion(device: &Path, options: &[&str]) {
    let run = Outcome::of(signalled_at_flush("KILL", 7).arg("convert").arg(device).args(options));
    assert_eq!((run.status, state(device)), (None, "converting".into()), "{run}");
}
