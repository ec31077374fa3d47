//! Why a machine cannot be built or restored.

/// Each message is one line for the user.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Description(String),
    #[error("{0}")]
    Kernel(String),
    #[error("{0}")]
    Firmware(String),
    /// The host cannot read or write a disk.
    #[error("{0}")]
    Disk(String),
    #[error(
        "too little memory: loading this guest takes {needed_mib} MiB, running it takes more, and it has {memory_mib} MiB"
    )]
    TooLittleMemory { needed_mib: u64, memory_mib: u32 },
    #[error("the kernel's command line has {length} bytes, and this kernel takes at most {limit}")]
    CommandLineTooLong { length: usize, limit: usize },
    #[error("the host cannot provide {0} MiB of memory for the guest")]
    HostMemory(u32),
    #[error("the saved state is not valid: {part}: {reason}")]
    State { part: String, reason: String },
}
