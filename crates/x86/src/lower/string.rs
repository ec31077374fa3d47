//! String instructions with no REP prefix, other than those for ports.

use retake_engine::Access;
use retake_engine::uop::{Address, Op, Reg, Size};

use super::Lowering;
use crate::integer::string::{Kind, Shape};
use crate::slots::{DIRECTION, RAX, RDI, RSI, TEMP2};
use crate::state::SegmentName;

impl Lowering<'_, '_> {
    pub(super) fn lower_string(&mut self) -> bool {
        let instruction = self.instruction;
        if !instruction.is_string_instruction() || instruction.has_repe_prefix() || instruction.has_repne_prefix() {
            return false;
        }
        let shape = Shape::of(instruction);
        let (size, source, destination) = (shape.element, (shape.source, RSI), (SegmentName::Es, RDI));
        match shape.kind {
            Kind::Input | Kind::Output => return false,
            Kind::Load => self.load_element(shape, source, RAX, size),
            Kind::Store => self.store_element(shape, RAX),
            Kind::Move => {
                self.load_element(shape, source, Reg::TEMP, Size::B8);
                self.store_element(shape, Reg::TEMP);
            }
            Kind::Scan => {
                self.load_element(shape, destination, Reg::TEMP, Size::B8);
                self.emit(Op::Compare { size, a: RAX, b: Reg::TEMP.into() });
            }
            Kind::Compare => {
                self.load_element(shape, source, TEMP2, Size::B8);
                self.load_element(shape, destination, Reg::TEMP, Size::B8);
                self.emit(Op::Compare { size, a: TEMP2, b: Reg::TEMP.into() });
            }
        }
        for &dst in shape.pointers() {
            let address = Address::indexed(dst, DIRECTION, size as u8, 0, shape.width);
            self.emit(Op::LoadAddress { dst, address, size: shape.width });
        }
        true
    }

    fn element_address(&mut self, shape: Shape, (segment, pointer): (SegmentName, Reg), access: Access) -> Address {
        self.aligned_in(segment, Address::at(pointer, 0, shape.width), shape.element, access)
    }

    fn load_element(&mut self, shape: Shape, place: (SegmentName, Reg), dst: Reg, size: Size) {
        let address = self.element_address(shape, place, Access::Read);
        self.emit(Op::Load { dst, address, from: shape.element, signed: false, size });
    }

    fn store_element(&mut self, shape: Shape, src: Reg) {
        let address = self.element_address(shape, (SegmentName::Es, RDI), Access::Write);
        self.emit(Op::Store { address, src: src.into(), size: shape.element });
    }
}
