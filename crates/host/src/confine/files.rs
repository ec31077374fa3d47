//! The files that stay. Nothing may be executed, and no device made.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use landlock::{ABI, Access, AccessFs, BitFlags, Ruleset, RulesetAttr, RulesetCreatedAttr, path_beneath_rules};

use super::{Needs, threads};

/// Later ones add rights that seccomp takes away already.
const VERSION: ABI = ABI::V3;
/// How many cores and how much memory there are, and randomness.
const FACTS: [&str; 5] = ["/proc/self", "/proc/meminfo", "/sys/fs/cgroup", "/sys/devices/system/cpu", "/dev/urandom"];

unsafe extern "C" {
    fn tzset();
}

/// Tells whether the kernel has Landlock.
pub fn limit(needs: &Needs) -> io::Result<bool> {
    // SAFETY: it reads the environment, which this program never changes. The zone's file is out of reach afterwards.
    unsafe { tzset() };
    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let write = AccessFs::from_all(VERSION) & !(AccessFs::Execute | AccessFs::MakeChar | AccessFs::MakeBlock);
    // A panic's backtrace is read from the program.
    let facts = FACTS.map(PathBuf::from).into_iter().chain(std::env::current_exe());
    let grants: [(Vec<PathBuf>, BitFlags<AccessFs>); 3] = [
        (facts.chain(needs.read.clone()).collect(), read),
        (needs.write.iter().cloned().chain(["/dev/null".into()]).collect(), write),
        (
            needs.tidy.iter().filter(|folder| folder.is_dir()).cloned().collect(),
            AccessFs::MakeSock | AccessFs::RemoveFile,
        ),
    ];
    let ruleset = Ruleset::default().handle_access(AccessFs::from_all(VERSION)).and_then(Ruleset::create);
    let mut ruleset = ruleset.map_err(io::Error::other)?;
    for (paths, rights) in grants {
        for rule in path_beneath_rules(paths, rights).flatten() {
            // A pipe under /dev/fd takes no rule, and needs none.
            let _ = (&mut ruleset).add_rule(rule);
        }
    }
    let Some(ruleset) = Option::<OwnedFd>::from(ruleset) else { return Ok(false) };
    threads::restrict_all(ruleset.as_fd()).map(|()| true)
}
