//! The XML that tells gdb an architecture and its registers.

use crate::Register;

/// The types that an architecture's registers have beside gdb's own.
pub struct Types {
    /// The names of a register's bits from bit 0 on, with `-` for one that has none.
    pub flags: &'static [(&'static str, &'static str)],
    /// The views of a `vec128`: a name, the type of an element, and their number.
    pub vector_views: &'static [(&'static str, &'static str, u32)],
}

const VECTOR: &str = "vec128";

/// `classify` gives a register's feature and type. `int` and `uint` are as wide as the register.
pub fn write(
    architecture: &str,
    registers: &[Register],
    classify: impl Fn(&Register) -> (&'static str, &'static str),
    types: &Types,
) -> String {
    let mut xml =
        format!("<?xml version=\"1.0\"?>\n<target version=\"1.0\">\n<architecture>{architecture}</architecture>\n");
    for registers in registers.chunk_by(|a, b| classify(a).0 == classify(b).0) {
        xml += &format!("<feature name=\"{}\">\n", classify(&registers[0]).0);
        if registers.iter().any(|register| classify(register).1 == VECTOR) {
            xml += &types.vector();
        }
        xml.extend(registers.iter().map(|register| types.element(register, classify(register).1)));
        xml += "</feature>\n";
    }
    xml + "</target>\n"
}

impl Types {
    fn element(&self, Register { name, bits, .. }: &Register, kind: &str) -> String {
        let definition = self.flags.iter().find(|(id, _)| *id == kind).map_or(String::new(), |(id, names)| {
            let named = names.split(' ').enumerate().filter(|(_, name)| *name != "-");
            let fields = named.map(|(bit, name)| format!("<field name=\"{name}\" start=\"{bit}\" end=\"{bit}\"/>"));
            format!("<flags id=\"{id}\" size=\"4\">{}</flags>\n", fields.collect::<String>())
        });
        let kind = if kind.ends_with("int") { format!("{kind}{bits}") } else { kind.into() };
        format!("{definition}<reg name=\"{name}\" bitsize=\"{bits}\" type=\"{kind}\"/>\n")
    }

    fn vector(&self) -> String {
        let (mut vectors, mut fields) = (String::new(), String::new());
        for (id, lane, count) in self.vector_views {
            vectors += &format!("<vector id=\"{id}\" type=\"{lane}\" count=\"{count}\"/>");
            fields += &format!("<field name=\"{id}\" type=\"{id}\"/>");
        }
        format!("{vectors}<union id=\"{VECTOR}\">{fields}<field name=\"uint128\" type=\"uint128\"/></union>\n")
    }
}
