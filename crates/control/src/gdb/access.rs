//! The packets that read and write registers and memory. A write is an input, so a recording holds it.

use retake_machine::{Input, Machine, Register};
use retake_timeline::Error;

use super::packet::{self, MAX_PACKET, malformed};
use super::{Reply, Server};
use crate::actions::{Space, unmapped};
use crate::error::{Refusal, Result, refuse};

/// gdb would take an error in words for the bytes that it asked for.
const BAD_ADDRESS: &str = "E14";

fn size(register: &Register) -> usize {
    register.bits as usize / 8
}

impl Server<'_> {
    fn space(&self) -> Result<Space> {
        Ok(if self.physical { Space::Physical } else { Space::Virtual(self.processor(self.general)?) })
    }

    /// One register by its number, or all.
    fn registers(&self, number: Option<&str>) -> Result<Vec<Register>> {
        let Some(number) = number else { return Ok(self.traps.registers.clone()) };
        let register = self.traps.registers.get(packet::number(number)? as usize);
        Ok(vec![register.ok_or_else(|| Refusal::new("there is no such register"))?.clone()])
    }

    pub(super) fn read_registers(&self, number: Option<&str>) -> Result<Reply> {
        let registers = self.registers(number)?;
        let values: String = self.look_at(self.general, move |machine, processor| {
            let value = |register| machine.read_register(processor, register).to_le_bytes();
            registers.iter().map(|register| packet::hex(&value(register)[..size(register)])).collect()
        })?;
        Ok((values + if number.is_none() { &self.added_registers } else { "" }).into())
    }

    pub(super) fn write_registers(&self, number: Option<&str>, values: &str) -> Result<Reply> {
        let (registers, values, processor) =
            (self.registers(number)?, packet::bytes(values)?, self.processor(self.general)?);
        if values.len() != registers.iter().map(size).sum::<usize>() {
            return Err(malformed());
        }
        self.write(move |machine| {
            let (mut rest, mut inputs) = (&values[..], Vec::new());
            for register in &registers {
                let bytes = rest.split_off(..size(register)).unwrap_or_default();
                let value = bytes.iter().rfold(0, |value, &byte| value << 8 | u128::from(byte));
                if value != machine.read_register(processor, register) {
                    inputs.push(machine.register_write(processor, register, value).map_err(Refusal)?);
                }
            }
            Ok(inputs)
        })
    }

    /// The answer is shorter than asked for where the mapped pages end.
    pub(super) fn read_memory(&self, range: &str) -> Result<Reply> {
        let [address, length] = packet::numbers(range)?;
        let (focus, space) = match self.physical {
            true => (None, Space::Physical),
            false => (self.traps.focus, Space::Virtual(self.general)),
        };
        let mut bytes = vec![0; length.min(MAX_PACKET as u64 / 2) as usize];
        self.call(move |session| {
            let count = match focus {
                Some(focus) => focus.read(session.machine(), address, &mut bytes),
                None => space.read(session.machine(), address, &mut bytes),
            };
            if count == 0 { BAD_ADDRESS.into() } else { packet::hex(&bytes[..count]).into() }
        })
    }

    pub(super) fn write_memory(&self, range: &str, bytes: Vec<u8>) -> Result<Reply> {
        let ([address, length], space) = (packet::numbers(range)?, self.space()?);
        if length != bytes.len() as u64 {
            return Err(malformed());
        }
        self.write(move |machine| {
            let pieces: Vec<_> = match space {
                Space::Virtual(processor) => machine.physical_pieces(processor, address, bytes.len()).collect(),
                Space::Physical => (length > 0).then_some((address, bytes.len())).into_iter().collect(),
            };
            let (mut rest, mut inputs) = (&bytes[..], Vec::new());
            for (physical_address, count) in pieces {
                if !(0..count as u64).all(|index| machine.is_memory(physical_address.wrapping_add(index))) {
                    return refuse("only memory can be written, and no device");
                }
                let bytes = rest.split_off(..count).unwrap_or_default().to_vec();
                inputs.push(Input::WriteMemory { physical_address, bytes });
            }
            if rest.is_empty() { Ok(inputs) } else { Err(unmapped(address.wrapping_add(length - rest.len() as u64))) }
        })
    }

    /// Nothing is written unless all can be.
    fn write(&self, prepare: impl FnOnce(&Machine) -> Result<Vec<Input>> + Send + 'static) -> Result<Reply> {
        let tell = self.manners.tell;
        self.call(move |session| {
            let applied = prepare(session.machine())?.iter().try_for_each(|input| session.apply(input));
            // gdb does not show why a write to memory has failed.
            if let Err(error @ Error::ReadOnly(_)) = &applied {
                tell(&error.to_string());
            }
            Ok(applied.map(|()| "OK".into())?)
        })?
    }
}
