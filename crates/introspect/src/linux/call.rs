//! System calls, as far as the lives of processes depend on them.

/// A numbering of the system calls, with its sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Abi {
    X86_64,
    I386,
    Aarch64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub abi: Abi,
    pub number: u64,
    pub arguments: [u64; 6],
    /// The caller's.
    pub stack_pointer: u64,
    /// The instruction after the call, if that is where it returns.
    pub next_pc: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Its value, or minus its error number.
    Result(i64),
    /// A signal has interrupted it, and it will be made again.
    Restarted,
    /// The thread goes on somewhere else, as after `sigreturn`.
    Diverted,
}

impl Outcome {
    pub(crate) fn of_32_bit(value: u32) -> Self {
        const ERRORS: std::ops::Range<i32> = -4095..0;
        Self::Result(if ERRORS.contains(&(value as i32)) { (value as i32).into() } else { value.into() })
    }
}

/// The calls that are understood here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    Exec,
    Fork,
    /// Its flags are its first argument.
    Clone,
    /// Its flags are behind its first argument.
    Clone3,
    Exit,
    ExitGroup,
    /// `wait4` or `waitpid`.
    Wait,
    GetPid,
    /// It returns the thread's id: `gettid` or `set_tid_address`.
    GetTid,
    Write,
    Ioctl,
    /// `mmap`, with its arguments in registers.
    Map,
    Unmap,
    Remap,
    Protect,
    /// `brk`.
    Break,
}

impl Abi {
    pub fn pointer_size(self) -> u64 {
        if self == Self::I386 { 4 } else { 8 }
    }

    pub(super) fn second_argument_register(self) -> &'static str {
        match self {
            Self::X86_64 => "rsi",
            Self::I386 => "ecx",
            Self::Aarch64 => "x1",
        }
    }

    fn roles(self) -> &'static [(Role, &'static [u64])] {
        use Role::*;
        match self {
            Self::X86_64 => &[
                (Exec, &[59, 322]),
                (Fork, &[57, 58]),
                (Clone, &[56]),
                (Clone3, &[435]),
                (Exit, &[60]),
                (ExitGroup, &[231]),
                (Wait, &[61]),
                (GetPid, &[39]),
                (GetTid, &[186, 218]),
                (Write, &[1]),
                (Ioctl, &[16]),
                (Map, &[9]),
                (Unmap, &[11]),
                (Remap, &[25]),
                (Protect, &[10]),
                (Break, &[12]),
            ],
            Self::I386 => &[
                (Exec, &[11, 358]),
                (Fork, &[2, 190]),
                (Clone, &[120]),
                (Clone3, &[435]),
                (Exit, &[1]),
                (ExitGroup, &[252]),
                (Wait, &[7, 114]),
                (GetPid, &[20]),
                (GetTid, &[224, 258]),
                (Write, &[4]),
                (Ioctl, &[54]),
                (Map, &[192]),
                (Unmap, &[91]),
                (Remap, &[163]),
                (Protect, &[125]),
                (Break, &[45]),
            ],
            Self::Aarch64 => &[
                (Exec, &[221, 281]),
                (Clone, &[220]),
                (Clone3, &[435]),
                (Exit, &[93]),
                (ExitGroup, &[94]),
                (Wait, &[260]),
                (GetPid, &[172]),
                (GetTid, &[178, 96]),
                (Write, &[64]),
                (Ioctl, &[29]),
                (Map, &[222]),
                (Unmap, &[215]),
                (Remap, &[216]),
                (Protect, &[226]),
                (Break, &[214]),
            ],
        }
    }

    pub fn numbers(self, role: Role) -> &'static [u64] {
        self.roles().iter().find(|(known, _)| *known == role).map_or(&[], |(_, numbers)| numbers)
    }
}

impl Call {
    pub fn role(&self) -> Option<Role> {
        self.abi.roles().iter().find(|(_, numbers)| numbers.contains(&self.number)).map(|(role, _)| *role)
    }
}
