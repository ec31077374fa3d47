//! The arguments of Linux's system calls, in the manner of strace.
//!
//! They are read when the call is made, and again at its return for what the kernel has written or has only then
//! brought into memory.

mod constants;
mod shapes;
mod signatures;
mod value;

use std::borrow::Cow;

pub(crate) use constants::SIGNAL;
pub use value::Value;
pub(crate) use value::write_list;

use self::signatures::{Kind, Shape, UNKNOWN, signature};
use crate::Text;
use crate::linux::{Abi, Call, Program};
use crate::memory::Peek;

const PATH_MAX: usize = 4096;
const AT_FDCWD: i32 = -100;
/// `O_CREAT`, and the bit of `O_TMPFILE`.
const CREATING: u64 = 0x40_0040;
const PERMISSIONS: u64 = 0o7777;

/// Arguments by their index.
pub(crate) type Amendments = Vec<(usize, Value)>;

pub(crate) fn call_name(call: &Call) -> Cow<'static, str> {
    signature(call.abi, call.number)
        .map_or_else(|| format!("syscall_{}", call.number).into(), |known| known.name.into())
}

/// Whether [`call_name`] can give this, on any architecture.
pub(crate) fn is_call_name(name: &str) -> bool {
    let is_in = |abi| {
        (0..signatures::NUMBERS as u64).filter_map(|number| signature(abi, number)).any(|known| known.name == name)
    };
    [Abi::X86_64, Abi::I386, Abi::Aarch64].into_iter().any(is_in)
        || name.strip_prefix("syscall_").is_some_and(|number| number.parse::<u64>().is_ok())
}

/// Such as `ENOENT`, if a result is an error.
pub(crate) fn error_name(result: i64) -> Option<&'static str> {
    syscalls::Errno::new(i32::try_from(result).ok()?.checked_neg()?).name()
}

fn kinds(call: &Call) -> &'static [Kind] {
    signature(call.abi, call.number).map_or(UNKNOWN, |known| known.arguments)
}

/// A bit for each of the decoded arguments that is worth another look at the return.
pub(crate) fn unread(call: &Call, values: &[Value]) -> u8 {
    let is_unread = |(kind, value): (&Kind, &Value)| match (kind, value) {
        (Kind::Str | Kind::In(_) | Kind::Out(_), Value::Address(1..)) => true,
        (Kind::In(Shape::Strings | Shape::Vectors), Value::List(items)) => {
            items.iter().any(|item| matches!(item, Value::Address(1..)))
        }
        _ => false,
    };
    kinds(call).iter().zip(values).rev().fold(0, |bits, pair| bits << 1 | u8::from(is_unread(pair)))
}

pub(crate) fn amend(values: &mut [Value], amendments: Amendments) {
    for (index, value) in amendments.into_iter().filter(|(_, value)| !matches!(value, Value::Address(_))) {
        values.get_mut(index).into_iter().zip([value]).for_each(|(old, new)| *old = new);
    }
}

/// After an `execve` its arguments are gone, but the new program has copies of those that could not be read.
pub(crate) fn amend_exec(call: &Call, values: &mut [Value], program: &Program) {
    let (unread, text) = (unread(call, values), |bytes: &Vec<u8>| Value::Text(Text(bytes.clone()), false));
    for (index, (kind, value)) in kinds(call).iter().zip(values).enumerate() {
        match (kind, value) {
            _ if unread >> index & 1 == 0 => {}
            (Kind::Str, value) => *value = text(&program.path),
            // A script's interpreter has more arguments in front.
            (_, Value::List(items)) => {
                let pairs = items.iter_mut().rev().zip(program.arguments.iter().rev());
                pairs.filter(|(item, _)| matches!(item, Value::Address(_))).for_each(|(item, own)| *item = text(own));
            }
            (_, value) => *value = Value::List(program.arguments.iter().map(text).collect()),
        }
    }
}

pub(crate) struct Decoder<'a> {
    pub call: &'a Call,
    pub memory: &'a dyn Peek,
    /// The most bytes of a buffer that are kept.
    pub buffer_limit: usize,
}

impl Decoder<'_> {
    pub fn at_entry(&self) -> Vec<Value> {
        let counts = |&(index, kind): &(usize, &Kind)| {
            !matches!(kind, Kind::NewMode) || self.call.arguments[index - 1] & CREATING != 0
        };
        let wanted = kinds(self.call).iter().enumerate().filter(counts);
        wanted.map(|(index, kind)| self.argument(index, *kind, None)).collect()
    }

    /// Reads the arguments that have a bit in `unread`.
    pub fn at_return(&self, unread: u8, result: i64) -> Amendments {
        let wanted = kinds(self.call).iter().enumerate().filter(|(index, _)| unread >> index & 1 != 0);
        wanted.map(|(index, kind)| (index, self.argument(index, *kind, u64::try_from(result).ok()))).collect()
    }

    /// `result` is that of a call that has succeeded.
    fn argument(&self, index: usize, kind: Kind, result: Option<u64>) -> Value {
        let (raw, next) = (self.call.arguments[index], self.call.arguments.get(index + 1).copied().unwrap_or(0));
        let low = u64::from(raw as u32);
        let read = match kind {
            Kind::Folder if raw as i32 == AT_FDCWD => return Value::symbolic("AT_FDCWD"),
            Kind::Int | Kind::Folder => return int(raw),
            Kind::Long => return self.long(raw),
            Kind::Bits if raw < 10 => return int(raw),
            Kind::Bits => return Value::hex(raw),
            Kind::Named(names) => return names.describe(low),
            Kind::OpenFlags if self.call.abi == Abi::Aarch64 => return constants::OPEN_AARCH64.describe(low),
            Kind::OpenFlags => return constants::OPEN_X86.describe(low),
            Kind::Mode | Kind::NewMode => return mode(raw),
            Kind::Pointer => None,
            _ if raw == 0 => None,
            Kind::Str => self.string(raw),
            Kind::In(shape) => self.shape(shape, raw, next, None),
            Kind::Out(shape) => result.and_then(|result| self.shape(shape, raw, next, Some(result))),
        };
        read.unwrap_or(Value::Address(raw))
    }

    fn long(&self, raw: u64) -> Value {
        if self.call.abi.pointer_size() == 4 { int(raw) } else { Value::Number(raw as i64) }
    }

    fn string(&self, address: u64) -> Option<Value> {
        let bytes = self.memory.string(address, PATH_MAX)?;
        let has_more = bytes.len() == PATH_MAX;
        Some(Value::Text(Text(bytes), has_more))
    }
}

fn int(raw: u64) -> Value {
    Value::Number((raw as i32).into())
}

fn mode(raw: u64) -> Value {
    let permissions = format!("0{:02o}", raw & PERMISSIONS);
    match constants::FILE_TYPE.value(u64::from(raw as u16) & !PERMISSIONS) {
        Some(kind) => Value::symbolic(format!("{kind}|{permissions}")),
        None => Value::symbolic(permissions),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Excerpt;

    /// With `bytes` at 0x1000.
    fn show(abi: Abi, number: u64, arguments: [u64; 6], bytes: &[u8], result: i64) -> String {
        let call = Call { abi, number, arguments, stack_pointer: 0, next_pc: None };
        let decoder = Decoder { call: &call, memory: &Excerpt(vec![(0x1000, bytes.into())]), buffer_limit: 4 };
        let mut values = decoder.at_entry();
        let amendments = decoder.at_return(unread(&call, &values), result);
        amend(&mut values, amendments);
        format!("{}{}", call_name(&call), Value::List(values))
    }

    #[test]
    fn each_abi_has_its_numbers_and_flags() {
        let opened = r#"openat[AT_FDCWD, "/tmp", O_RDONLY|O_DIRECTORY]"#;
        for (abi, number, flag) in
            [(Abi::X86_64, 257, 0x1_0000), (Abi::I386, 295, 0x1_0000), (Abi::Aarch64, 56, 0x4000)]
        {
            assert_eq!(show(abi, number, [-100i32 as u32 as u64, 0x1000, flag, 0, 0, 0], b"/tmp\0", 3), opened);
        }
        assert_eq!(
            show(Abi::Aarch64, 79, [3, 0, 8, 0x1000, 0, 0], b"", -14),
            "newfstatat[3, NULL, 0x8, AT_EMPTY_PATH]"
        );
        assert_eq!(show(Abi::I386, 199, [0; 6], b"", 0), "getuid32[]");
        assert_eq!(show(Abi::Aarch64, 403, [0, 1, 2, 3, 4, 16], b"", 0), "syscall_403[0, 1, 2, 3, 4, 0x10]");
    }

    #[test]
    fn what_the_kernel_writes_is_shown_as_far_as_the_result_says() {
        let read = |result| show(Abi::X86_64, 0, [0, 0x1000, 9, 0, 0, 0], b"abcdefghi", result);
        assert_eq!([2, 9, -4].map(read), [r#"read[0, "ab", 9]"#, r#"read[0, "abcd"..., 9]"#, "read[0, 0x1000, 9]"]);
    }

    #[test]
    fn socket_addresses_are_shown() {
        let connect = show(Abi::Aarch64, 203, [3, 0x1000, 16, 0, 0, 0], b"\x02\0\0\x50\x0a\0\x02\x02", 0);
        assert_eq!(connect, "connect[3, {family=AF_INET, address=10.0.2.2, port=80}, 16]");
    }

    #[test]
    fn any_arguments_can_be_decoded() {
        for abi in [Abi::X86_64, Abi::I386, Abi::Aarch64] {
            for (number, wild) in (0..500).flat_map(|number| [(number, 0x1000), (number, u64::MAX)]) {
                for arguments in
                    [[0x1000, wild, 0x1000, wild, 0x1000, wild], [wild, 0x1000, wild, 0x1000, wild, 0x1000]]
                {
                    // A path is shown whole, and each of these bytes takes an escape.
                    assert!(show(abi, number, arguments, &[0xff; 4096], i64::MAX).len() < 3 * 5 * 4096);
                }
            }
        }
    }
}
