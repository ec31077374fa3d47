//! What gdb needs to treat the machine as one Linux process: the ABI's name, the auxiliary vector, the list of its
//! libraries, and where each thread has its own variables.

use retake_introspect::linux::Focus;
use retake_machine::Machine;

use super::packet;
use super::{Reply, Server};
use crate::error::{Refusal, Result};

pub(super) const FEATURES: &str = ";qXfer:auxv:read+;qXfer:libraries-svr4:read+";

/// gdb looks for shared libraries on x86 only if it is offered this register. It says "in no system call".
const LINUX_FEATURE: &str = "org.gnu.gdb.i386.linux";
const X86_REGISTERS: [(&str, &str, usize); 2] = [("i386:x86-64", "orig_rax", 64), ("i386", "orig_eax", 32)];

/// The description, and the values of the registers that it has beyond the machine's.
pub(super) fn description(of_machine: &str) -> (String, String) {
    let added = X86_REGISTERS.iter().find(|(name, ..)| of_machine.contains(&format!("<architecture>{name}<")));
    let (feature, values) = added.map_or_else(Default::default, |(_, name, bits)| {
        let register = format!("<reg name=\"{name}\" bitsize=\"{bits}\"/>");
        (format!("<feature name=\"{LINUX_FEATURE}\">{register}</feature>"), "ff".repeat(bits / 8))
    });
    let description = of_machine.replace("</architecture>", "</architecture><osabi>GNU/Linux</osabi>");
    (description.replace("</target>", &format!("{feature}</target>")), values)
}

pub(super) fn auxiliary_vector(focus: &Focus) -> Vec<u8> {
    let words = focus.program.auxiliary_vector.iter().chain(&[(0, 0)]).flat_map(|(kind, value)| [kind, value]);
    words.flat_map(|word| word.to_le_bytes().into_iter().take(focus.program.pointer_size as usize)).collect()
}

pub(super) fn libraries(focus: &Focus, machine: &Machine) -> String {
    let (own, libraries) = focus.libraries(machine);
    let mut xml = format!("<library-list-svr4 version=\"1.0\" main-lm=\"{own:#x}\">");
    // XML has no way to write most control characters, and gdb would print them.
    for library in libraries.iter().filter(|library| !library.path.contains(char::is_control)) {
        let name = library.path.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
        let (link, bias, dynamic) = (library.link, library.bias, library.dynamic);
        xml += &format!("<library name=\"{name}\" lm=\"{link:#x}\" l_addr=\"{bias:#x}\" l_ld=\"{dynamic:#x}\"");
        xml += " lmid=\"0x0\"/>";
    }
    xml + "</library-list-svr4>"
}

impl Server<'_> {
    /// Takes what follows `qGetTLSAddr:`.
    pub(super) fn thread_variable(&self, request: &str) -> Result<Reply> {
        let Some(focus) = self.traps.focus else { return Ok("".into()) };
        let (id, rest) = request.split_once(',').ok_or_else(packet::malformed)?;
        let (thread, [offset, link]) = (self.thread(id)?.unwrap_or(self.selected), packet::numbers(rest)?);
        let storage = self.look_at(thread, move |machine, processor| focus.thread_storage(machine, processor, link))?;
        let storage = storage.ok_or_else(|| Refusal::new("the thread has no such variables yet"))?;
        Ok(format!("{:x}", storage.wrapping_add(offset)).into())
    }
}
