//! A device tree that can be changed, and its flattened form.

use vm_fdt::{FdtReserveEntry, FdtWriter};

const MAGIC: u32 = 0xd00d_feed;
const VERSION: u32 = 17;
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;
const MAX_DEPTH: usize = 60;
const MAX_NAME: usize = 256;
const MAX_RESERVATIONS: usize = 256;

#[derive(Default)]
pub struct Node {
    pub name: String,
    pub properties: Vec<(String, Vec<u8>)>,
    pub children: Vec<Node>,
}

#[derive(Default)]
pub struct Tree {
    pub root: Node,
    reservations: Vec<FdtReserveEntry>,
}

impl Node {
    /// The child of this name, which is added if it is missing.
    pub fn child(&mut self, name: &str) -> &mut Node {
        match self.children.iter().position(|child| child.name == name) {
            Some(index) => &mut self.children[index],
            None => self.children.push_mut(Node { name: name.into(), ..Node::default() }),
        }
    }

    pub fn property(&self, name: &str) -> Option<&[u8]> {
        self.properties.iter().find(|property| property.0 == name).map(|(_, value)| value.as_slice())
    }

    /// Sets a property.
    pub fn bytes(&mut self, name: &str, value: &[u8]) -> &mut Node {
        self.properties.retain(|property| property.0 != name);
        self.properties.push((name.into(), value.into()));
        self
    }

    pub fn flag(&mut self, name: &str) -> &mut Node {
        self.bytes(name, &[])
    }

    pub fn cells(&mut self, name: &str, cells: &[u32]) -> &mut Node {
        self.bytes(name, &cells.iter().flat_map(|cell| cell.to_be_bytes()).collect::<Vec<_>>())
    }

    /// Numbers of two cells each.
    pub fn pairs(&mut self, name: &str, numbers: &[u64]) -> &mut Node {
        self.bytes(name, &numbers.iter().flat_map(|number| number.to_be_bytes()).collect::<Vec<_>>())
    }

    pub fn strings(&mut self, name: &str, strings: &[&str]) -> &mut Node {
        self.bytes(name, (strings.join("\0") + "\0").as_bytes())
    }

    fn write(&self, writer: &mut FdtWriter) -> Result<(), String> {
        let blame = |name: &str, error| format!("{error}: {name:?}");
        let node = writer.begin_node(&self.name).map_err(|error| blame(&self.name, error))?;
        for (name, value) in &self.properties {
            writer.property(name, value).map_err(|error| blame(name, error))?;
        }
        self.children.iter().try_for_each(|child| child.write(writer))?;
        writer.end_node(node).map_err(|error| blame(&self.name, error))
    }
}

impl Tree {
    pub fn flatten(&self) -> Result<Vec<u8>, String> {
        let mut writer = FdtWriter::new_with_mem_reserv(&self.reservations).map_err(|error| error.to_string())?;
        self.root.write(&mut writer)?;
        writer.finish().map_err(|error| error.to_string())
    }

    pub fn parse(blob: &[u8]) -> Result<Tree, String> {
        if !blob.starts_with(&MAGIC.to_be_bytes()) {
            return Err("it is not a flattened one (a .dtb file); compile a source file with dtc".into());
        }
        Tree::read(blob)
            .ok_or_else(|| format!("it is damaged, nests more than {MAX_DEPTH} deep, or is of a version other than 17"))
    }

    fn read(blob: &[u8]) -> Option<Tree> {
        let mut header = Reader(blob);
        let [_magic, _size, structure, strings, reserved, version, oldest_version] = [(); 7].map(|()| header.word());
        let at = |offset: Option<u32>| blob.get(offset? as usize..).map(Reader);
        let (mut structure, mut reserved, mut reservations) = (at(structure)?, at(reserved)?, Vec::new());
        while let (address, size @ 1..) = (reserved.pair()?, reserved.pair()?) {
            reservations.push(FdtReserveEntry::new(address, size).ok()?);
        }
        let readable = (oldest_version?..=version?).contains(&VERSION) && reservations.len() <= MAX_RESERVATIONS;
        if !readable || structure.token()? != BEGIN_NODE {
            return None;
        }
        Some(Tree { root: structure.node(at(strings)?.0, MAX_DEPTH)?, reservations })
    }
}

struct Reader<'a>(&'a [u8]);

fn name_at(bytes: &[u8]) -> Option<String> {
    String::from_utf8(bytes[..bytes.iter().take(MAX_NAME).position(|&byte| byte == 0)?].into()).ok()
}

impl<'a> Reader<'a> {
    /// Skips the padding after them too.
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        Some(&self.0.split_off(..count.checked_next_multiple_of(4)?)?[..count])
    }

    fn word(&mut self) -> Option<u32> {
        self.bytes(4)?.try_into().ok().map(u32::from_be_bytes)
    }

    fn pair(&mut self) -> Option<u64> {
        self.bytes(8)?.try_into().ok().map(u64::from_be_bytes)
    }

    fn token(&mut self) -> Option<u32> {
        std::iter::from_fn(|| self.word()).find(|&token| token != NOP)
    }

    fn node(&mut self, strings: &[u8], depth_left: usize) -> Option<Node> {
        let mut node = Node { name: name_at(self.0)?, ..Node::default() };
        self.bytes(node.name.len() + 1)?;
        loop {
            match self.token()? {
                BEGIN_NODE => node.children.push(self.node(strings, depth_left.checked_sub(1)?)?),
                PROPERTY => {
                    let (length, name) = (self.word()? as usize, self.word()? as usize);
                    node.properties.push((name_at(strings.get(name..)?)?, self.bytes(length)?.into()));
                }
                token => return (token == END_NODE).then_some(node),
            }
        }
    }
}
