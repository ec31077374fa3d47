//! The names of Linux's constants and flags. Unless it says otherwise, a value is the same on all our architectures.

use super::Value;

/// A field whose values have names, and flags beside it. A name for several bits comes before those for its parts.
#[derive(Debug)]
pub(crate) struct Names {
    field: u64,
    values: &'static [(u64, &'static str)],
    flags: &'static [(u64, &'static str)],
}

impl Names {
    const fn values(values: &'static [(u64, &'static str)]) -> Self {
        Self { field: u32::MAX as u64, values, flags: &[] }
    }

    const fn flags(flags: &'static [(u64, &'static str)]) -> Self {
        Self { field: 0, values: &[], flags }
    }

    pub fn value(&self, value: u64) -> Option<&'static str> {
        self.values.iter().find(|(known, _)| *known == value).map(|(_, name)| *name)
    }

    pub fn describe(&self, value: u64) -> Value {
        let mut names: Vec<&str> = self.value(value & self.field).into_iter().collect();
        let mut rest = if names.is_empty() { value } else { value & !self.field };
        for &(bits, name) in self.flags {
            if rest & bits == bits {
                rest &= !bits;
                names.push(name);
            }
        }
        match (&names[..], rest) {
            ([], 0..=0xff) => Value::Number(rest as i64),
            ([], _) => Value::hex(rest),
            (_, 0) => Value::symbolic(names.join("|")),
            _ => Value::symbolic(format!("{}|{rest:#x}", names.join("|"))),
        }
    }
}

macro_rules! named {
    ($($name:ident = $value:expr),* $(,)?) => { &[$(($value, stringify!($name))),*] };
}

/// AArch64 has four of the flags in other places.
macro_rules! open_flags {
    ($direct:expr, $large_file:expr, $directory:expr, $no_follow:expr) => {
        Names {
            field: 3,
            values: named! { O_RDONLY = 0, O_WRONLY = 1, O_RDWR = 2 },
            flags: named! {
                O_CREAT = 0x40, O_EXCL = 0x80, O_NOCTTY = 0x100, O_TRUNC = 0x200, O_APPEND = 0x400, O_NONBLOCK = 0x800,
                O_SYNC = 0x10_1000, O_DSYNC = 0x1000, O_ASYNC = 0x2000, O_DIRECT = $direct, O_LARGEFILE = $large_file,
                O_NOFOLLOW = $no_follow, O_NOATIME = 0x4_0000, O_CLOEXEC = 0x8_0000, O_PATH = 0x20_0000,
                O_TMPFILE = 0x40_0000 | $directory, O_DIRECTORY = $directory,
            },
        }
    };
}

pub(super) const OPEN_X86: Names = open_flags!(0x4000, 0x8000, 0x1_0000, 0x2_0000);
pub(super) const OPEN_AARCH64: Names = open_flags!(0x1_0000, 0x2_0000, 0x4000, 0x8000);
pub(super) const DESCRIPTOR: Names = Names::flags(named! { O_NONBLOCK = 0x800, O_CLOEXEC = 0x8_0000 });
pub(super) const ACCESS: Names =
    Names { field: 7, values: named! { F_OK = 0 }, flags: named! { R_OK = 4, W_OK = 2, X_OK = 1 } };
pub(super) const AT: Names = Names::flags(named! {
    AT_SYMLINK_NOFOLLOW = 0x100, AT_SYMLINK_FOLLOW = 0x400, AT_NO_AUTOMOUNT = 0x800, AT_EMPTY_PATH = 0x1000,
});
pub(super) const UNLINK: Names = Names::flags(named! { AT_REMOVEDIR = 0x200 });
pub(super) const RENAME: Names =
    Names::flags(named! { RENAME_NOREPLACE = 1, RENAME_EXCHANGE = 2, RENAME_WHITEOUT = 4 });
pub(super) const SEEK: Names =
    Names::values(named! { SEEK_SET = 0, SEEK_CUR = 1, SEEK_END = 2, SEEK_DATA = 3, SEEK_HOLE = 4 });
pub(super) const FILE_TYPE: Names = Names::values(named! {
    S_IFIFO = 0o1_0000, S_IFCHR = 0o2_0000, S_IFDIR = 0o4_0000, S_IFBLK = 0o6_0000, S_IFREG = 0o10_0000,
    S_IFLNK = 0o12_0000, S_IFSOCK = 0o14_0000,
});
pub(super) const FCNTL: Names = Names::values(named! {
    F_DUPFD = 0, F_GETFD = 1, F_SETFD = 2, F_GETFL = 3, F_SETFL = 4, F_GETLK = 5, F_SETLK = 6, F_SETLKW = 7,
    F_SETOWN = 8, F_GETOWN = 9, F_GETLK64 = 12, F_SETLK64 = 13, F_SETLKW64 = 14, F_OFD_GETLK = 36, F_OFD_SETLK = 37,
    F_OFD_SETLKW = 38, F_DUPFD_CLOEXEC = 1030, F_SETPIPE_SZ = 1031, F_GETPIPE_SZ = 1032, F_ADD_SEALS = 1033,
    F_GET_SEALS = 1034,
});
pub(super) const IOCTL: Names = Names::values(named! {
    TCGETS = 0x5401, TCSETS = 0x5402, TCSETSW = 0x5403, TCSETSF = 0x5404, TCSBRK = 0x5409, TCFLSH = 0x540b,
    TIOCSCTTY = 0x540e, TIOCGPGRP = 0x540f, TIOCSPGRP = 0x5410, TIOCGWINSZ = 0x5413, TIOCSWINSZ = 0x5414,
    FIONREAD = 0x541b, FIONBIO = 0x5421, TIOCNOTTY = 0x5422, FIONCLEX = 0x5450, FIOCLEX = 0x5451,
});
pub(super) const POLL: Names = Names::flags(named! {
    POLLIN = 1, POLLPRI = 2, POLLOUT = 4, POLLERR = 8, POLLHUP = 0x10, POLLNVAL = 0x20, POLLRDHUP = 0x2000,
});
pub(super) const EPOLL: Names = Names::values(named! { EPOLL_CTL_ADD = 1, EPOLL_CTL_DEL = 2, EPOLL_CTL_MOD = 3 });
pub(super) const MOUNT: Names = Names::flags(named! {
    MS_RDONLY = 1, MS_NOSUID = 2, MS_NODEV = 4, MS_NOEXEC = 8, MS_SYNCHRONOUS = 0x10, MS_REMOUNT = 0x20,
    MS_NOATIME = 0x400, MS_BIND = 0x1000, MS_MOVE = 0x2000, MS_REC = 0x4000, MS_SILENT = 0x8000,
    MS_PRIVATE = 0x4_0000, MS_SLAVE = 0x8_0000, MS_SHARED = 0x10_0000, MS_RELATIME = 0x20_0000,
});

pub(super) const PROTECTION: Names = Names {
    field: 7,
    values: named! { PROT_NONE = 0 },
    flags: named! { PROT_READ = 1, PROT_WRITE = 2, PROT_EXEC = 4 },
};
pub(super) const MAP: Names = Names {
    field: 0xf,
    values: named! { MAP_SHARED = 1, MAP_PRIVATE = 2, MAP_SHARED_VALIDATE = 3, MAP_DROPPABLE = 8 },
    flags: named! {
        MAP_FIXED = 0x10, MAP_ANONYMOUS = 0x20, MAP_32BIT = 0x40, MAP_NORESERVE = 0x4000, MAP_POPULATE = 0x8000,
        MAP_NONBLOCK = 0x1_0000, MAP_GROWSDOWN = 0x100, MAP_DENYWRITE = 0x800, MAP_LOCKED = 0x2000,
        MAP_STACK = 0x2_0000, MAP_HUGETLB = 0x4_0000, MAP_FIXED_NOREPLACE = 0x10_0000,
    },
};
pub(super) const REMAP: Names = Names::flags(named! { MREMAP_MAYMOVE = 1, MREMAP_FIXED = 2, MREMAP_DONTUNMAP = 4 });
pub(super) const ADVICE: Names = Names::values(named! {
    MADV_NORMAL = 0, MADV_RANDOM = 1, MADV_SEQUENTIAL = 2, MADV_WILLNEED = 3, MADV_DONTNEED = 4, MADV_FREE = 8,
    MADV_REMOVE = 9, MADV_DONTFORK = 10, MADV_DOFORK = 11, MADV_HUGEPAGE = 14, MADV_NOHUGEPAGE = 15, MADV_DONTDUMP = 16,
});

const SIGNALS: &[(u64, &str)] = named! {
    SIGHUP = 1, SIGINT = 2, SIGQUIT = 3, SIGILL = 4, SIGTRAP = 5, SIGABRT = 6, SIGBUS = 7, SIGFPE = 8, SIGKILL = 9,
    SIGUSR1 = 10, SIGSEGV = 11, SIGUSR2 = 12, SIGPIPE = 13, SIGALRM = 14, SIGTERM = 15, SIGSTKFLT = 16, SIGCHLD = 17,
    SIGCONT = 18, SIGSTOP = 19, SIGTSTP = 20, SIGTTIN = 21, SIGTTOU = 22, SIGURG = 23, SIGXCPU = 24, SIGXFSZ = 25,
    SIGVTALRM = 26, SIGPROF = 27, SIGWINCH = 28, SIGIO = 29, SIGPWR = 30, SIGSYS = 31,
};
pub(crate) const SIGNAL: Names = Names::values(SIGNALS);
pub(super) const SIGNAL_MASK: Names = Names::values(named! { SIG_BLOCK = 0, SIG_UNBLOCK = 1, SIG_SETMASK = 2 });
pub(super) const CLONE: Names = Names {
    field: 0xff,
    values: SIGNALS,
    flags: named! {
        CLONE_VM = 0x100, CLONE_FS = 0x200, CLONE_FILES = 0x400, CLONE_SIGHAND = 0x800, CLONE_PIDFD = 0x1000,
        CLONE_PTRACE = 0x2000, CLONE_VFORK = 0x4000, CLONE_PARENT = 0x8000, CLONE_THREAD = 0x1_0000,
        CLONE_NEWNS = 0x2_0000, CLONE_SYSVSEM = 0x4_0000, CLONE_SETTLS = 0x8_0000, CLONE_PARENT_SETTID = 0x10_0000,
        CLONE_CHILD_CLEARTID = 0x20_0000, CLONE_UNTRACED = 0x80_0000, CLONE_CHILD_SETTID = 0x100_0000,
        CLONE_NEWCGROUP = 0x200_0000, CLONE_NEWUTS = 0x400_0000, CLONE_NEWIPC = 0x800_0000,
        CLONE_NEWUSER = 0x1000_0000, CLONE_NEWPID = 0x2000_0000, CLONE_NEWNET = 0x4000_0000, CLONE_IO = 0x8000_0000,
    },
};
pub(super) const WAIT: Names = Names::flags(named! {
    WNOHANG = 1, WSTOPPED = 2, WEXITED = 4, WCONTINUED = 8, WNOWAIT = 0x100_0000, __WALL = 0x4000_0000,
    __WCLONE = 0x8000_0000,
});
pub(super) const FUTEX: Names = Names {
    field: 0x7f,
    values: named! {
        FUTEX_WAIT = 0, FUTEX_WAKE = 1, FUTEX_REQUEUE = 3, FUTEX_CMP_REQUEUE = 4, FUTEX_WAKE_OP = 5, FUTEX_LOCK_PI = 6,
        FUTEX_UNLOCK_PI = 7, FUTEX_TRYLOCK_PI = 8, FUTEX_WAIT_BITSET = 9, FUTEX_WAKE_BITSET = 10,
    },
    flags: named! { FUTEX_PRIVATE_FLAG = 0x80, FUTEX_CLOCK_REALTIME = 0x100 },
};
pub(super) const PTRACE: Names = Names::values(named! {
    PTRACE_TRACEME = 0, PTRACE_PEEKTEXT = 1, PTRACE_PEEKDATA = 2, PTRACE_PEEKUSER = 3, PTRACE_POKETEXT = 4,
    PTRACE_POKEDATA = 5, PTRACE_POKEUSER = 6, PTRACE_CONT = 7, PTRACE_KILL = 8, PTRACE_SINGLESTEP = 9,
    PTRACE_GETREGS = 12, PTRACE_SETREGS = 13, PTRACE_ATTACH = 16, PTRACE_DETACH = 17, PTRACE_SYSCALL = 24,
    PTRACE_SETOPTIONS = 0x4200, PTRACE_GETEVENTMSG = 0x4201, PTRACE_GETSIGINFO = 0x4202, PTRACE_GETREGSET = 0x4204,
    PTRACE_SETREGSET = 0x4205, PTRACE_SEIZE = 0x4206, PTRACE_INTERRUPT = 0x4207, PTRACE_LISTEN = 0x4208,
    PTRACE_GET_SYSCALL_INFO = 0x420e,
});
pub(super) const PRCTL: Names = Names::values(named! {
    PR_SET_PDEATHSIG = 1, PR_GET_DUMPABLE = 3, PR_SET_DUMPABLE = 4, PR_SET_NAME = 15, PR_GET_NAME = 16,
    PR_GET_SECCOMP = 21, PR_SET_SECCOMP = 22, PR_CAPBSET_READ = 23, PR_CAPBSET_DROP = 24, PR_SET_MM = 35,
    PR_SET_CHILD_SUBREAPER = 36, PR_SET_NO_NEW_PRIVS = 38, PR_GET_NO_NEW_PRIVS = 39,
});
pub(super) const ARCH_PRCTL: Names =
    Names::values(named! { ARCH_SET_GS = 0x1001, ARCH_SET_FS = 0x1002, ARCH_GET_FS = 0x1003, ARCH_GET_GS = 0x1004 });
pub(super) const LIMIT: Names = Names::values(named! {
    RLIMIT_CPU = 0, RLIMIT_FSIZE = 1, RLIMIT_DATA = 2, RLIMIT_STACK = 3, RLIMIT_CORE = 4, RLIMIT_RSS = 5,
    RLIMIT_NPROC = 6, RLIMIT_NOFILE = 7, RLIMIT_MEMLOCK = 8, RLIMIT_AS = 9,
});
pub(super) const CLOCK: Names = Names::values(named! {
    CLOCK_REALTIME = 0, CLOCK_MONOTONIC = 1, CLOCK_PROCESS_CPUTIME_ID = 2, CLOCK_THREAD_CPUTIME_ID = 3,
    CLOCK_MONOTONIC_RAW = 4, CLOCK_REALTIME_COARSE = 5, CLOCK_MONOTONIC_COARSE = 6, CLOCK_BOOTTIME = 7,
});
pub(super) const RANDOM: Names = Names::flags(named! { GRND_NONBLOCK = 1, GRND_RANDOM = 2, GRND_INSECURE = 4 });

pub(super) const AF_UNIX: u64 = 1;
pub(super) const AF_INET: u64 = 2;
pub(super) const AF_INET6: u64 = 10;
pub(super) const FAMILY: Names = Names::values(named! {
    AF_UNSPEC = 0, AF_UNIX = AF_UNIX, AF_INET = AF_INET, AF_INET6 = AF_INET6, AF_NETLINK = 16, AF_PACKET = 17,
    AF_ALG = 38, AF_VSOCK = 40,
});
pub(super) const SOCKET: Names = Names {
    field: 0xf,
    values: named! { SOCK_STREAM = 1, SOCK_DGRAM = 2, SOCK_RAW = 3, SOCK_SEQPACKET = 5, SOCK_PACKET = 10 },
    flags: named! { SOCK_CLOEXEC = 0x8_0000, SOCK_NONBLOCK = 0x800 },
};
pub(super) const MESSAGE: Names = Names::flags(named! {
    MSG_OOB = 1, MSG_PEEK = 2, MSG_DONTROUTE = 4, MSG_TRUNC = 0x20, MSG_DONTWAIT = 0x40, MSG_WAITALL = 0x100,
    MSG_ERRQUEUE = 0x2000, MSG_NOSIGNAL = 0x4000, MSG_MORE = 0x8000, MSG_CMSG_CLOEXEC = 0x4000_0000,
});
pub(super) const SHUTDOWN: Names = Names::values(named! { SHUT_RD = 0, SHUT_WR = 1, SHUT_RDWR = 2 });
