//! What the arguments of each system call are, by its name. Names and numbers come from the `syscalls` crate.

use std::sync::LazyLock;

use super::constants::*;
use crate::linux::Abi;

/// No ABI has a call with a higher number.
pub(super) const NUMBERS: usize = 1024;

/// How an argument is shown. Where a kind needs a length, that is the next argument.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Int,
    /// As wide as a pointer, and signed.
    Long,
    Pointer,
    Bits,
    Named(&'static Names),
    /// A descriptor, or `AT_FDCWD`.
    Folder,
    OpenFlags,
    /// A file's type and permissions.
    Mode,
    /// It counts only if the flags before it create a file.
    NewMode,
    /// The bytes up to a NUL.
    Str,
    /// What the kernel reads, at the call.
    In(Shape),
    /// What it has written, once the call has succeeded.
    Out(Shape),
}

/// What a pointer leads to.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Bytes,
    /// A string whose length, with its NUL, is the result.
    Terminated,
    Strings,
    Vectors,
    Message,
    SocketAddress,
    Ints(u64),
    /// Seconds and nanoseconds, each as wide as a pointer.
    Time,
    Time64,
    Signals,
    Stat,
    Polls,
    CloneArguments,
}

#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub name: &'static str,
    pub arguments: &'static [Kind],
}

pub(super) fn signature(abi: Abi, number: u64) -> Option<Signature> {
    type Table = Vec<Option<Signature>>;
    fn table(abi: Abi, name: fn(usize) -> Option<&'static str>) -> Table {
        (0..NUMBERS)
            .map(|number| name(number).map(|name| Signature { name, arguments: arguments(abi, name) }))
            .collect()
    }
    static X86_64: LazyLock<Table> =
        LazyLock::new(|| table(Abi::X86_64, |number| Some(syscalls::x86_64::Sysno::new(number)?.name())));
    static I386: LazyLock<Table> = LazyLock::new(|| {
        table(Abi::I386, |number| Some(syscalls::x86::Sysno::new(number)?.name().trim_start_matches("r#")))
    });
    static AARCH64: LazyLock<Table> = LazyLock::new(|| {
        table(Abi::Aarch64, |number| match syscalls::aarch64::Sysno::new(number)?.name() {
            "fstatat" => Some("newfstatat"),
            // The crate lists the calls with 64-bit times that only 32-bit kernels have.
            _ if (403..424).contains(&number) => None,
            name => Some(name),
        })
    });
    let table = match abi {
        Abi::X86_64 => &X86_64,
        Abi::I386 => &I386,
        Abi::Aarch64 => &AARCH64,
    };
    *table.get(usize::try_from(number).ok()?)?
}

pub(super) const UNKNOWN: &[Kind] = &[Kind::Bits; 6];

fn arguments(abi: Abi, name: &str) -> &'static [Kind] {
    let special = if abi == Abi::I386 { of_i386(name) } else { None };
    let name = name.trim_end_matches("32");
    special.or(for_files(name)).or(for_processes(name)).or(for_sockets(name)).or(plain(name)).unwrap_or(UNKNOWN)
}

/// The calls that differ there, or exist nowhere else. A 64-bit number takes two arguments.
#[rustfmt::skip]
fn of_i386(name: &str) -> Option<&'static [Kind]> {
    use {Kind::*, Shape::*};
    Some(match name {
        "mmap" | "select" | "sigpending" | "olduname" | "oldolduname" | "stime" => &[Pointer],
        "stat" | "lstat" | "oldstat" | "oldlstat" => &[Str, Pointer],
        "fstat" | "oldfstat" | "socketcall" => &[Int, Pointer],
        "_llseek" => &[Int, Long, Long, Pointer, Named(&SEEK)],
        "pread64" => &[Int, Out(Bytes), Long, Long, Long],
        "pwrite64" => &[Int, In(Bytes), Long, Long, Long],
        "truncate64" => &[Str, Long, Long],
        "ftruncate64" => &[Int, Long, Long],
        "fadvise64" => &[Int, Long, Long, Long, Int],
        "fallocate" | "fadvise64_64" | "sync_file_range" => &[Int, Long, Long, Long, Long, Long],
        "readahead" => &[Int, Long, Long, Long],
        "statfs64" => &[Str, Long, Pointer],
        "fstatfs64" => &[Int, Long, Pointer],
        "waitpid" => &[Int, Out(Ints(1)), Named(&WAIT)],
        "signal" => &[Named(&SIGNAL), Pointer],
        "sigaction" => &[Named(&SIGNAL), Pointer, Pointer],
        "sigprocmask" => &[Named(&SIGNAL_MASK), Pointer, Pointer],
        "clock_gettime64" | "clock_getres_time64" => &[Named(&CLOCK), Out(Time64)],
        "clock_settime64" => &[Named(&CLOCK), In(Time64)],
        "clock_nanosleep_time64" => &[Named(&CLOCK), Int, In(Time64), Pointer],
        "ppoll_time64" => &[In(Polls), Long, In(Time64), In(Signals), Long],
        _ => return None,
    })
}

#[rustfmt::skip]
fn for_files(name: &str) -> Option<&'static [Kind]> {
    use {Kind::*, Shape::*};
    Some(match name {
        "read" => &[Int, Out(Bytes), Long],
        "write" => &[Int, In(Bytes), Long],
        "pread64" => &[Int, Out(Bytes), Long, Long],
        "pwrite64" => &[Int, In(Bytes), Long, Long],
        "readv" => &[Int, Out(Vectors), Int],
        "writev" => &[Int, In(Vectors), Int],
        "preadv" | "preadv2" => &[Int, Out(Vectors), Int, Long],
        "pwritev" | "pwritev2" | "vmsplice" => &[Int, In(Vectors), Int, Long],
        "open" => &[Str, OpenFlags, NewMode],
        "openat" => &[Folder, Str, OpenFlags, NewMode],
        "openat2" => &[Folder, Str, Pointer, Long],
        "mq_open" => &[Str, OpenFlags, Mode, Pointer],
        "creat" | "mkdir" | "chmod" => &[Str, Mode],
        "mkdirat" | "fchmodat" => &[Folder, Str, Mode],
        "fchmodat2" => &[Folder, Str, Mode, Named(&AT)],
        "fchmod" => &[Int, Mode],
        "umask" => &[Mode],
        "mknod" => &[Str, Mode, Bits],
        "mknodat" => &[Folder, Str, Mode, Bits],
        "stat" | "lstat" | "stat64" | "lstat64" => &[Str, Out(Stat)],
        "fstat" | "fstat64" => &[Int, Out(Stat)],
        "newfstatat" | "fstatat64" => &[Folder, Str, Out(Stat), Named(&AT)],
        "statx" => &[Folder, Str, Named(&AT), Bits, Pointer],
        "statfs" | "utime" | "utimes" => &[Str, Pointer],
        "utimensat" | "utimensat_time64" => &[Folder, Str, Pointer, Named(&AT)],
        "futimesat" => &[Folder, Str, Pointer],
        "access" => &[Str, Named(&ACCESS)],
        "faccessat" => &[Folder, Str, Named(&ACCESS)],
        "faccessat2" => &[Folder, Str, Named(&ACCESS), Named(&AT)],
        "lseek" => &[Int, Long, Named(&SEEK)],
        "ioctl" => &[Int, Named(&IOCTL), Bits],
        "fcntl" | "fcntl64" => &[Int, Named(&FCNTL), Bits],
        "pipe" => &[Out(Ints(2))],
        "pipe2" => &[Out(Ints(2)), Named(&DESCRIPTOR)],
        "dup3" => &[Int, Int, Named(&DESCRIPTOR)],
        "chdir" | "rmdir" | "unlink" | "chroot" | "acct" | "swapoff" | "umount" | "uselib" | "mq_unlink" => &[Str],
        "rename" | "link" | "symlink" | "pivot_root" => &[Str, Str],
        "renameat" => &[Folder, Str, Folder, Str],
        "renameat2" => &[Folder, Str, Folder, Str, Named(&RENAME)],
        "linkat" => &[Folder, Str, Folder, Str, Named(&AT)],
        "move_mount" => &[Folder, Str, Folder, Str, Bits],
        "symlinkat" => &[Str, Folder, Str],
        "unlinkat" => &[Folder, Str, Named(&UNLINK)],
        "readlink" | "listxattr" | "llistxattr" => &[Str, Out(Bytes), Long],
        "readlinkat" => &[Folder, Str, Out(Bytes), Long],
        "getcwd" => &[Out(Terminated), Long],
        "truncate" => &[Str, Long],
        "chown" | "lchown" => &[Str, Int, Int],
        "fchownat" => &[Folder, Str, Int, Int, Named(&AT)],
        "mount" => &[Str, Str, Str, Named(&MOUNT), Pointer],
        "umount2" | "swapon" | "memfd_create" | "delete_module" | "fsopen" => &[Str, Bits],
        "open_tree" | "fspick" | "inotify_add_watch" | "finit_module" => &[Folder, Str, Bits],
        "init_module" => &[Pointer, Long, Str],
        "name_to_handle_at" => &[Folder, Str, Pointer, Pointer, Named(&AT)],
        "setxattr" | "lsetxattr" => &[Str, Str, In(Bytes), Long, Bits],
        "fsetxattr" => &[Int, Str, In(Bytes), Long, Bits],
        "getxattr" | "lgetxattr" => &[Str, Str, Out(Bytes), Long],
        "fgetxattr" => &[Int, Str, Out(Bytes), Long],
        "flistxattr" => &[Int, Out(Bytes), Long],
        "removexattr" | "lremovexattr" => &[Str, Str],
        "fremovexattr" => &[Int, Str],
        "poll" => &[In(Polls), Long, Int],
        "ppoll" => &[In(Polls), Long, In(Time), In(Signals), Long],
        "epoll_ctl" => &[Int, Named(&EPOLL), Int, Pointer],
        "epoll_create1" | "inotify_init1" | "userfaultfd" => &[Named(&DESCRIPTOR)],
        "eventfd2" => &[Int, Named(&DESCRIPTOR)],
        _ => return None,
    })
}

#[rustfmt::skip]
fn for_processes(name: &str) -> Option<&'static [Kind]> {
    use {Kind::*, Shape::*};
    Some(match name {
        "execve" => &[Str, In(Strings), Pointer],
        "execveat" => &[Folder, Str, In(Strings), Pointer, Named(&AT)],
        "clone" => &[Named(&CLONE), Pointer, Pointer, Pointer, Pointer],
        "clone3" => &[In(CloneArguments), Long],
        "unshare" => &[Named(&CLONE)],
        "setns" => &[Int, Named(&CLONE)],
        "wait4" => &[Int, Out(Ints(1)), Named(&WAIT), Pointer],
        "waitid" => &[Int, Int, Pointer, Named(&WAIT), Pointer],
        "kill" | "tkill" => &[Int, Named(&SIGNAL)],
        "tgkill" => &[Int, Int, Named(&SIGNAL)],
        "rt_sigqueueinfo" => &[Int, Named(&SIGNAL), Pointer],
        "pidfd_send_signal" => &[Int, Named(&SIGNAL), Pointer, Bits],
        "rt_sigaction" => &[Named(&SIGNAL), Pointer, Pointer, Long],
        "rt_sigprocmask" => &[Named(&SIGNAL_MASK), In(Signals), Out(Signals), Long],
        "rt_sigsuspend" => &[In(Signals), Long],
        "rt_sigpending" => &[Out(Signals), Long],
        "rt_sigtimedwait" => &[In(Signals), Pointer, In(Time), Long],
        "signalfd4" => &[Int, In(Signals), Long, Named(&DESCRIPTOR)],
        "mmap" | "mmap2" => &[Pointer, Long, Named(&PROTECTION), Named(&MAP), Int, Long],
        "mprotect" => &[Pointer, Long, Named(&PROTECTION)],
        "pkey_mprotect" => &[Pointer, Long, Named(&PROTECTION), Int],
        "mremap" => &[Pointer, Long, Long, Named(&REMAP), Pointer],
        "madvise" => &[Pointer, Long, Named(&ADVICE)],
        "futex" | "futex_time64" => &[Pointer, Named(&FUTEX), Int, Pointer, Pointer, Int],
        "ptrace" => &[Named(&PTRACE), Int, Pointer, Pointer],
        "prctl" => &[Named(&PRCTL), Bits, Bits, Bits, Bits],
        "arch_prctl" => &[Named(&ARCH_PRCTL), Pointer],
        "getrlimit" | "ugetrlimit" | "setrlimit" => &[Named(&LIMIT), Pointer],
        "prlimit64" => &[Int, Named(&LIMIT), Pointer, Pointer],
        "getresuid" | "getresgid" => &[Out(Ints(1)), Out(Ints(1)), Out(Ints(1))],
        "getrandom" => &[Out(Bytes), Long, Named(&RANDOM)],
        "sethostname" | "setdomainname" => &[In(Bytes), Long],
        "nanosleep" => &[In(Time), Pointer],
        "clock_nanosleep" => &[Named(&CLOCK), Int, In(Time), Pointer],
        "clock_gettime" | "clock_getres" => &[Named(&CLOCK), Out(Time)],
        "clock_settime" => &[Named(&CLOCK), In(Time)],
        "timer_create" => &[Named(&CLOCK), Pointer, Out(Ints(1))],
        "timerfd_create" => &[Named(&CLOCK), Named(&DESCRIPTOR)],
        _ => return None,
    })
}

#[rustfmt::skip]
fn for_sockets(name: &str) -> Option<&'static [Kind]> {
    use {Kind::*, Shape::*};
    Some(match name {
        "socket" => &[Named(&FAMILY), Named(&SOCKET), Int],
        "socketpair" => &[Named(&FAMILY), Named(&SOCKET), Int, Out(Ints(2))],
        "connect" | "bind" => &[Int, In(SocketAddress), Int],
        "accept" | "getsockname" | "getpeername" => &[Int, Out(SocketAddress), Out(Ints(1))],
        "accept4" => &[Int, Out(SocketAddress), Out(Ints(1)), Named(&DESCRIPTOR)],
        "sendto" => &[Int, In(Bytes), Long, Named(&MESSAGE), In(SocketAddress), Int],
        "recvfrom" => &[Int, Out(Bytes), Long, Named(&MESSAGE), Out(SocketAddress), Out(Ints(1))],
        "sendmsg" => &[Int, In(Message), Named(&MESSAGE)],
        "recvmsg" => &[Int, Out(Message), Named(&MESSAGE)],
        "sendmmsg" => &[Int, Pointer, Int, Named(&MESSAGE)],
        "recvmmsg" | "recvmmsg_time64" => &[Int, Pointer, Int, Named(&MESSAGE), Pointer],
        "shutdown" => &[Int, Named(&SHUTDOWN)],
        "setsockopt" => &[Int, Int, Int, In(Bytes), Int],
        "getsockopt" => &[Int, Int, Int, Pointer, Out(Ints(1))],
        _ => return None,
    })
}

/// Calls of which only numbers and addresses are shown.
#[rustfmt::skip]
fn plain(name: &str) -> Option<&'static [Kind]> {
    use Kind::*;
    Some(match name {
        "getpid" | "getppid" | "gettid" | "getuid" | "geteuid" | "getgid" | "getegid" | "getpgrp" | "setsid" | "fork"
        | "vfork" | "pause" | "sync" | "sched_yield" | "rt_sigreturn" | "sigreturn" | "restart_syscall" | "munlockall"
        | "vhangup" | "inotify_init" => &[],
        "close" | "dup" | "exit" | "exit_group" | "fsync" | "fdatasync" | "syncfs" | "fchdir" | "setuid" | "setgid"
        | "setfsuid" | "setfsgid" | "getpgid" | "getsid" | "alarm" | "nice" | "iopl" | "mlockall" | "eventfd"
        | "epoll_create" | "timer_delete" | "timer_getoverrun" | "sched_getscheduler" | "sched_get_priority_max"
        | "sched_get_priority_min" | "pkey_free" => &[Int],
        "dup2" | "listen" | "flock" | "setpgid" | "setreuid" | "setregid" | "getpriority" | "ioprio_get" | "msgget"
        | "inotify_rm_watch" | "pidfd_open" | "pkey_alloc" | "fanotify_init" => &[Int, Int],
        "fchown" | "setresuid" | "setresgid" | "setpriority" | "ioprio_set" | "close_range" | "semget" | "membarrier"
        | "pidfd_getfd" => &[Int, Int, Int],
        "personality" => &[Bits],
        "reboot" => &[Bits, Bits, Bits, Pointer],
        "brk" | "uname" | "sysinfo" | "times" | "time" | "set_tid_address" | "set_thread_area" | "get_thread_area"
        | "adjtimex" | "shmdt" => &[Pointer],
        "gettimeofday" | "settimeofday" | "sigaltstack" | "capget" | "capset" => &[Pointer, Pointer],
        "getcpu" => &[Pointer, Pointer, Pointer],
        "munmap" | "mlock" | "munlock" | "set_robust_list" => &[Pointer, Long],
        "msync" | "mlock2" | "mincore" | "mseal" => &[Pointer, Long, Bits],
        "rseq" => &[Pointer, Int, Bits, Bits],
        "ftruncate" => &[Int, Long],
        "readahead" | "shmget" | "ioperm" => &[Int, Long, Long],
        "fadvise64" | "fallocate" | "sync_file_range" | "tee" => &[Int, Long, Long, Long],
        "fstatfs" | "getrusage" | "getgroups" | "setgroups" | "getitimer" | "sched_getparam" | "sched_setparam"
        | "timer_gettime" | "timerfd_gettime" | "io_uring_setup" | "io_setup" | "clock_adjtime" => &[Int, Pointer],
        "getdents" | "getdents64" | "syslog" | "bpf" | "modify_ldt" | "semop" | "shmat" => &[Int, Pointer, Long],
        "setitimer" | "get_robust_list" => &[Int, Pointer, Pointer],
        "sched_getaffinity" | "sched_setaffinity" | "sched_setscheduler" | "seccomp" | "shmctl" | "msgctl" => &[Int, Int, Pointer],
        "timer_settime" | "timerfd_settime" => &[Int, Int, Pointer, Pointer],
        "sendfile" | "sendfile64" | "io_uring_register" => &[Int, Int, Pointer, Long],
        "epoll_wait" => &[Int, Pointer, Int, Int],
        "epoll_pwait" => &[Int, Pointer, Int, Int, Pointer, Long],
        "select" | "_newselect" => &[Int, Pointer, Pointer, Pointer, Pointer],
        "pselect6" | "pselect6_time64" => &[Int, Pointer, Pointer, Pointer, Pointer, Pointer],
        "splice" | "copy_file_range" | "process_vm_readv" | "process_vm_writev" => &[Int, Pointer, Int, Pointer, Long, Bits],
        "io_uring_enter" => &[Int, Int, Int, Bits, Pointer, Long],
        "perf_event_open" => &[Pointer, Int, Int, Int, Bits],
        _ => return None,
    })
}
