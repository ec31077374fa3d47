//! What gdb needs to treat the machine as one Linux process: the ABI's name, and the auxiliary vector, from which it
//! works out where the program and its libraries lie.

use retake_introspect::linux::Focus;

/// There is no file for the vDSO, whose address this is.
const AT_SYSINFO_EHDR: u64 = 33;
/// gdb looks for shared libraries on x86-64 only if it is offered this register. It says "in no system call".
const LINUX_FEATURE: &str =
    "<feature name=\"org.gnu.gdb.i386.linux\"><reg name=\"orig_rax\" bitsize=\"64\"/></feature>";
const LINUX_REGISTERS: &str = "ffffffffffffffff";

fn needs_feature(description: &str) -> bool {
    description.contains("<architecture>i386:x86-64<")
}

pub(super) fn description(of_machine: &str) -> String {
    let feature = if needs_feature(of_machine) { LINUX_FEATURE } else { "" };
    of_machine
        .replace("</architecture>", "</architecture><osabi>GNU/Linux</osabi>")
        .replace("</target>", &format!("{feature}</target>"))
}

/// The values of the registers that a description has beyond the machine's.
pub(super) fn added_registers(description: &str) -> &'static str {
    if description.contains(LINUX_FEATURE) { LINUX_REGISTERS } else { "" }
}

pub(super) fn auxiliary_vector(focus: &Focus) -> Vec<u8> {
    let entries = focus.program.auxiliary_vector.iter().filter(|(kind, _)| *kind != AT_SYSINFO_EHDR);
    entries.chain(&[(0, 0)]).flat_map(|(kind, value)| [kind, value]).flat_map(|word| word.to_le_bytes()).collect()
}
