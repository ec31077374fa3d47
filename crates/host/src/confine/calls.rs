//! The system calls that stay. Any other fails with ENOSYS, on which libraries fall back to an older one.

use std::collections::BTreeMap;
use std::io;

use libc::*;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::Needs;

#[rustfmt::skip]
const ALWAYS: &[c_long] = &[
    // Memory
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_mincore, SYS_msync, SYS_membarrier,
    SYS_memfd_create,
    // Threads, signals and time
    SYS_futex, SYS_set_robust_list, SYS_rseq, SYS_gettid, SYS_getpid, SYS_getppid, SYS_sched_yield,
    SYS_sched_getaffinity, SYS_exit, SYS_exit_group, SYS_wait4, SYS_waitid, SYS_rt_sigaction, SYS_rt_sigprocmask,
    SYS_rt_sigreturn, SYS_sigaltstack, SYS_restart_syscall, SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday,
    SYS_clock_nanosleep, SYS_nanosleep,
    // Facts
    SYS_getrandom, SYS_getrusage, SYS_sysinfo, SYS_uname, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getpgid,
    SYS_getcwd,
    // Descriptors
    SYS_read, SYS_readv, SYS_pread64, SYS_preadv, SYS_write, SYS_writev, SYS_pwrite64, SYS_pwritev, SYS_lseek, SYS_close,
    SYS_dup, SYS_dup3, SYS_pipe2, SYS_eventfd2, SYS_fstat, SYS_fstatfs, SYS_fsync, SYS_fdatasync, SYS_ftruncate,
    SYS_fallocate, SYS_flock, SYS_getdents64, SYS_copy_file_range, SYS_ppoll, SYS_epoll_create1, SYS_epoll_ctl,
    SYS_epoll_pwait,
    // Sockets that are open
    SYS_accept4, SYS_recvfrom, SYS_recvmsg, SYS_shutdown, SYS_getsockname, SYS_getpeername, SYS_getsockopt,
    SYS_setsockopt,
    // Paths, which Landlock judges
    SYS_openat, SYS_statx, SYS_newfstatat, SYS_faccessat, SYS_readlinkat, SYS_mkdirat, SYS_unlinkat, SYS_renameat2,
    SYS_linkat, SYS_symlinkat,
    // Giving up more
    SYS_seccomp,
];

/// The older forms of those.
#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const OLDER: &[c_long] = &[
    SYS_open, SYS_stat, SYS_lstat, SYS_access, SYS_readlink, SYS_mkdir, SYS_rmdir, SYS_unlink, SYS_rename, SYS_renameat,
    SYS_link, SYS_symlink, SYS_dup2, SYS_poll, SYS_epoll_wait, SYS_getpgrp, SYS_time,
];
/// renameat, for which the libc crate has no name here.
#[cfg(target_arch = "aarch64")]
const OLDER: &[c_long] = &[38];
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const OLDER: &[c_long] = &[];

/// Not TIOCSTI, which types into the user's shell.
const TERMINAL_REQUESTS: [Ioctl; 9] =
    [TCGETS, TCSETS, TCSETSW, TCGETS2, TCSETS2, TCSETSW2, TIOCGWINSZ, TIOCGPGRP, FIONBIO];
const PSEUDO_TERMINAL_REQUESTS: [Ioctl; 3] = [TIOCGPTN, TIOCSPTLCK, TIOCGPTPEER];
/// Not F_SETOWN, which aims signals at another process.
const DESCRIPTOR_COMMANDS: [c_int; 8] =
    [F_GETFD, F_SETFD, F_GETFL, F_SETFL, F_DUPFD_CLOEXEC, F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW];
/// The rest of a socket's type is flags.
const SOCKET_TYPE: u64 = 0xf;

/// Holds if an argument's lower 32 bits compare so with a value.
type Condition = (u8, SeccompCmpOp, u64);

/// Calls that stay for some arguments: each row is one way to be allowed.
fn conditional(needs: &Needs) -> Vec<(c_long, Vec<Condition>)> {
    let ourselves = || vec![(0, Eq, std::process::id().into())];
    let socket = |family: c_int, kind: c_int| vec![(0, Eq, family as u64), (1, MaskedEq(SOCKET_TYPE), kind as u64)];
    let mut rows = vec![
        (SYS_clone, vec![(0, MaskedEq(CLONE_THREAD as u64), CLONE_THREAD as u64)]),
        (SYS_kill, ourselves()),
        (SYS_tgkill, ourselves()),
        (SYS_prlimit64, vec![(0, Eq, 0)]),
        // A pair of datagram sockets could be aimed elsewhere, and Fast Open connects.
        (SYS_socketpair, socket(AF_UNIX, SOCK_STREAM)),
        (SYS_sendto, vec![(3, MaskedEq(MSG_FASTOPEN as u64), 0)]),
        (SYS_sendmsg, vec![(2, MaskedEq(MSG_FASTOPEN as u64), 0)]),
    ];
    rows.extend([PR_SET_NAME, PR_GET_NAME, PR_SET_NO_NEW_PRIVS].map(|what| (SYS_prctl, vec![(0, Eq, what as u64)])));
    rows.extend(DESCRIPTOR_COMMANDS.map(|command| (SYS_fcntl, vec![(1, Eq, command as u64)])));
    let requests = TERMINAL_REQUESTS.iter().chain(PSEUDO_TERMINAL_REQUESTS.iter().filter(|_| needs.listen));
    rows.extend(requests.map(|&request| (SYS_ioctl, vec![(1, Eq, (request as u32).into())])));

    let on_any_socket = |call| (call, Vec::new());
    if needs.listen {
        rows.extend([AF_UNIX, AF_INET, AF_INET6].map(|family| (SYS_socket, socket(family, SOCK_STREAM))));
        rows.extend([SYS_bind, SYS_listen].map(on_any_socket));
    }
    if needs.connect {
        for kind in [SOCK_STREAM, SOCK_DGRAM] {
            rows.extend([AF_INET, AF_INET6].map(|family| (SYS_socket, socket(family, kind))));
        }
        rows.extend([SYS_bind, SYS_connect].map(on_any_socket));
    }
    rows
}

fn program(needs: &Needs) -> Result<BpfProgram, BackendError> {
    let mut rules: BTreeMap<_, Vec<_>> = ALWAYS.iter().chain(OLDER).map(|&call| (call, Vec::new())).collect();
    for (call, conditions) in conditional(needs) {
        let condition = |(index, test, value)| SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value);
        let conditions: Vec<_> = conditions.into_iter().map(condition).collect::<Result<_, _>>()?;
        let rule = (!conditions.is_empty()).then(|| SeccompRule::new(conditions)).transpose()?;
        rules.entry(call).or_default().extend(rule);
    }
    let refusal = SeccompAction::Errno(ENOSYS as u32);
    SeccompFilter::new(rules, refusal, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?.try_into()
}

pub fn limit(needs: &Needs) -> io::Result<()> {
    let program = program(needs).map_err(io::Error::other)?;
    seccompiler::apply_filter_all_threads(&program).map_err(|error| match error {
        seccompiler::Error::Prctl(cause) | seccompiler::Error::Seccomp(cause) => {
            io::Error::other(format!("seccomp: {cause}"))
        }
        other => io::Error::other(other),
    })
}
