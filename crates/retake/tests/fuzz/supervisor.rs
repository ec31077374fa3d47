//! Runs each target's cases in a worker process, so that any kind of death can be traced to its seed.
//!
//! The worker writes a byte for each case that it finishes. After a finding, a new worker goes on with the next seed.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, Output};
use std::time::SystemTime;

use crate::caps::{self, CPU_SECONDS, WALL_SECONDS};
use crate::{Random, Target};

const DEEP: u8 = b'+';
const SHALLOW: u8 = b'-';
/// A target that finds this much is not worth going on with.
const MAX_DEATHS: usize = 30;

#[derive(Default)]
struct Options {
    filters: Vec<String>,
    seed: Option<u64>,
    cases: Option<u64>,
    seconds: Option<f64>,
    is_worker: bool,
}

impl Options {
    fn parse() -> Options {
        let (mut options, mut words) = (Options::default(), std::env::args().skip(1));
        while let Some(word) = words.next() {
            let mut value = || words.next().unwrap_or_default();
            match word.as_str() {
                "--seed" => options.seed = Some(value().parse().expect("--seed takes a number")),
                "--cases" => options.cases = Some(value().parse().expect("--cases takes a number")),
                "--seconds" => options.seconds = Some(value().parse().expect("--seconds takes a number")),
                "--worker" => options.is_worker = true,
                // Cargo hands each test program the options that are meant for the usual harness.
                _ if word.starts_with('-') => {}
                _ => options.filters.push(word),
            }
        }
        options
    }

    fn seeds(&self, target: &Target) -> Range<u64> {
        let fresh = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64;
        let (first, cases) = match (self.seed, self.seconds) {
            (None, None) => (0, target.quick),
            (Some(seed), None) => (seed, 1),
            (seed, Some(_)) => (seed.unwrap_or_else(fresh), u64::MAX),
        };
        first..first.saturating_add(self.cases.unwrap_or(cases))
    }
}

pub fn main(targets: &[Target]) -> ExitCode {
    let options = Options::parse();
    let seconds = options.seconds.unwrap_or(f64::INFINITY);
    if options.is_worker {
        let target = targets.iter().find(|target| options.filters == [target.name]).expect("a worker has one target");
        work(target, options.seeds(target), seconds);
        return ExitCode::SUCCESS;
    }
    let is_chosen = |target: &&Target| {
        options.filters.is_empty() || options.filters.iter().any(|filter| target.name.contains(filter))
    };
    let failed = targets.iter().filter(is_chosen).filter(|target| !supervise(target, options.seeds(target), seconds));
    if failed.count() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn work(target: &Target, seeds: Range<u64>, seconds: f64) {
    let report = std::panic::take_hook();
    // A panic on any thread is a finding.
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    caps::cap_files();
    for seed in seeds.take_while(|_| caps::cpu_seconds() < seconds) {
        // A case makes its files in the current folder, and what cases share lies in the temporary one.
        let folder = tempfile::tempdir().unwrap();
        std::env::set_current_dir(&folder).unwrap();
        let is_deep = caps::within_caps(|| (target.case)(&mut Random::new(seed)));
        std::io::stdout().write_all(&[if is_deep { DEEP } else { SHALLOW }]).unwrap();
        std::io::stdout().flush().unwrap();
    }
}

/// Tells whether the target passes.
fn supervise(target: &Target, seeds: Range<u64>, seconds: f64) -> bool {
    let began = caps::cpu_seconds();
    let spent = || caps::cpu_seconds() - began;
    let (mut next, mut deep, mut deaths, mut kinds) = (seeds.start, 0, 0, BTreeSet::new());
    while next < seeds.end && spent() < seconds && deaths < MAX_DEATHS {
        let output = run_worker(target, next..seeds.end, seconds - spent());
        next += output.stdout.len() as u64;
        deep += output.stdout.iter().filter(|&&mark| mark == DEEP).count() as u64;
        if output.status.success() {
            break;
        }
        let finding = describe(&output);
        // The first line of a panic ends with its place in the source.
        let kind = finding.lines().next().and_then(|line| line.rsplit("panicked at ").next()).map(String::from);
        if kinds.insert(kind) {
            println!(
                "\n{finding}\nTo see it again: cargo test --workspace --test fuzz -- {} --seed {next}\n",
                target.name
            );
        }
        (next, deaths) = (next + 1, deaths + 1);
    }
    let cases = next - seeds.start;
    println!("{:14} {cases:8} cases, {deep:8} deep, {deaths:2} failed, in {:.1} s", target.name, spent());
    // A generator that has fallen behind its format would find nothing, for ever.
    let is_blunt = cases >= target.quick && deep * 20 < cases;
    if is_blunt {
        println!("{}: too few inputs get past the first checks", target.name);
    }
    deaths == 0 && !is_blunt
}

fn run_worker(target: &Target, seeds: Range<u64>, seconds: f64) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let (first, cases) = (seeds.start, seeds.end - seeds.start);
    let arguments = format!("--worker {} --seed {first} --cases {cases} --seconds {seconds}", target.name);
    let mut worker = Command::new(std::env::current_exe().unwrap());
    worker.args(arguments.split(' ')).env("TMPDIR", folder.path()).output().unwrap()
}

fn describe(output: &Output) -> String {
    let said = String::from_utf8_lossy(&output.stderr);
    match output.status.signal() {
        Some(libc::SIGPROF) => format!("a case computes for more than {CPU_SECONDS} s"),
        Some(libc::SIGALRM) => format!("a case waits for more than {WALL_SECONDS} s"),
        _ if said.trim().is_empty() => format!("the process dies: {}", output.status),
        _ => said.trim().into(),
    }
}
