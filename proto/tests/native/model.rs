//! Random columns, written by a plain recursive encoder that shares nothing with the walker.

use housegate_proto::{BlockHeader, Revision, put_string, put_varint};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

const FIXED: [(&str, usize); 8] = [
    ("UInt8", 1),
    ("Date", 2),
    ("DateTime('Europe/Oslo')", 4),
    ("Decimal(20, 3)", 16),
    ("FixedString(5)", 5),
    (r"Enum16('a), \'' = 1, '' = -2)", 2),
    ("SimpleAggregateFunction(max, Int64)", 8),
    ("UUID", 16),
];

#[derive(Clone, Debug)]
pub enum Type {
    Fixed(&'static str, usize),
    String,
    LowCardinality,
    Nullable(Box<Type>),
    Array(Box<Type>),
    Map(Box<Type>),
    Tuple(Vec<Type>),
    Variant(Vec<Type>),
    Dynamic { version: u64, members: Vec<Type> },
    Json { version: u64, typed: Vec<Type>, dynamic: Vec<Type> },
    SharedVariant,
}

pub fn any_type() -> impl Strategy<Value = Type> {
    let leaf = prop_oneof![
        select(&FIXED[..]).prop_map(|(name, width)| Type::Fixed(name, width)),
        Just(Type::String),
        Just(Type::LowCardinality),
    ];
    leaf.prop_recursive(4, 24, 3, |inner| {
        let dynamic = (1..=3_u64, vec(inner.clone(), 0..4)).prop_map(|(version, mut members)| {
            members.extend((version < 3).then_some(Type::SharedVariant));
            Type::Dynamic { version, members: sorted(members) }
        });
        prop_oneof![
            inner.clone().prop_map(|inner| Type::Nullable(inner.into())),
            inner.clone().prop_map(|inner| Type::Array(inner.into())),
            inner.clone().prop_map(|inner| Type::Map(inner.into())),
            vec(inner.clone(), 0..4).prop_map(Type::Tuple),
            vec(inner.clone(), 1..4).prop_map(|members| Type::Variant(sorted(members))),
            dynamic.clone(),
            (0..=3_u64, vec(inner, 0..3), vec(dynamic, 0..3))
                .prop_map(|(version, typed, dynamic)| Type::Json { version, typed, dynamic }),
        ]
    })
}

fn sorted(mut members: Vec<Type>) -> Vec<Type> {
    members.sort_by_key(Type::name);
    members.dedup_by_key(|member| member.name());
    members
}

impl Type {
    fn name(&self) -> String {
        let list = |types: &[Type], label: fn(usize) -> String| {
            let items: Vec<_> =
                types.iter().enumerate().map(|(index, item)| label(index) + &item.name()).collect();
            items.join(", ")
        };
        match self {
            Self::Fixed(name, _) => (*name).to_owned(),
            Self::String => "String".to_owned(),
            Self::SharedVariant => "SharedVariant".to_owned(),
            Self::LowCardinality => "LowCardinality(Nullable(String))".to_owned(),
            Self::Nullable(inner) => format!("Nullable({})", inner.name()),
            Self::Array(inner) => format!("Array({})", inner.name()),
            Self::Map(value) => format!("Map(String, {})", value.name()),
            Self::Tuple(elements) => format!("Tuple({})", list(elements, |index| format!("`e, {index}` "))),
            Self::Variant(members) => format!("Variant({})", list(members, |_| String::new())),
            Self::Dynamic { .. } => "Dynamic(max_types=9)".to_owned(),
            Self::Json { typed, .. } if typed.is_empty() => "JSON".to_owned(),
            Self::Json { typed, .. } => {
                format!(
                    "JSON(max_dynamic_paths=9, {}, SKIP x.y)",
                    list(typed, |index| format!("p.`{index}` "))
                )
            }
        }
    }
}

pub struct Encoder {
    revision: Revision,
    state: u64,
    out: Vec<u8>,
}

impl Encoder {
    pub fn block(types: &[Type], rows: usize, revision: Revision, seed: u64) -> Vec<u8> {
        let mut encoder = Self { revision, state: seed, out: Vec::new() };
        BlockHeader { columns: types.len() as u64, rows: rows as u64 }.encode(&mut encoder.out);
        types.iter().for_each(|data_type| encoder.column(data_type, rows));
        encoder.out
    }

    fn column(&mut self, data_type: &Type, rows: usize) {
        put_string("name", &mut self.out);
        put_string(data_type.name(), &mut self.out);
        let custom = self.revision >= Revision::SPARSE_NULLABLE;
        let [sparse, replicated, detached] = [3, 3, 8].map(|odds| custom && self.below(odds) == 0);
        let sparse = sparse && matches!(data_type, Type::Fixed(..) | Type::String);
        let kinds: &[u8] = match (sparse, replicated, detached) {
            (false, false, false) => &[0],
            (true, false, false) => &[1, 1],
            (false, false, true) => &[1, 2],
            (true, false, true) => &[1, 3],
            (false, true, false) => &[1, 4],
            (true, true, false) => &[1, 5, 3, 0, 1, 3],
            (false, true, true) => &[1, 5, 3, 0, 3, 2],
            (true, true, true) => &[1, 5, 4, 0, 1, 3, 2],
        };
        if self.revision >= Revision::CUSTOM_SERIALIZATION {
            self.out.extend(kinds);
        }
        if kinds[0] == 1 {
            self.element_kinds(data_type);
        }
        if rows > 0 && detached {
            self.varint_strings(1);
        } else if rows > 0 {
            self.prefix(data_type);
            let rows = if replicated { self.indexes(rows) } else { rows };
            let rows = if sparse { self.gaps(rows) } else { rows };
            self.body(data_type, rows);
        }
    }

    fn element_kinds(&mut self, data_type: &Type) {
        if let Type::Tuple(elements) = data_type {
            for element in elements {
                self.out.push(0);
                self.element_kinds(element);
            }
        }
    }

    fn indexes(&mut self, rows: usize) -> usize {
        let (width, values) = (1 << self.below(4), 1 + self.below(5));
        put_varint(rows as u64, &mut self.out);
        self.out.push(width as u8);
        self.noise(rows * width);
        put_varint(values as u64, &mut self.out);
        values
    }

    fn gaps(&mut self, mut rows: usize) -> usize {
        let mut values = 0;
        while let gap = self.below(9)
            && gap < rows
        {
            put_varint(gap as u64, &mut self.out);
            rows -= gap + 1;
            values += 1;
        }
        put_varint(rows as u64 | 1 << 62, &mut self.out);
        values
    }

    fn prefix(&mut self, data_type: &Type) {
        match data_type {
            Type::Fixed(..) | Type::String | Type::SharedVariant => {}
            Type::LowCardinality | Type::Json { version: 1, .. } => self.word(1),
            Type::Nullable(inner) | Type::Array(inner) | Type::Map(inner) => self.prefix(inner),
            Type::Tuple(elements) => elements.iter().for_each(|element| self.prefix(element)),
            Type::Variant(members) => {
                self.word(0);
                members.iter().for_each(|member| self.prefix(member));
            }
            Type::Dynamic { version, members } => {
                let named = members.iter().filter(|member| !matches!(member, Type::SharedVariant));
                self.word(*version as usize);
                self.out.extend((*version == 1).then_some(9));
                self.out.push(named.clone().count() as u8);
                named.for_each(|member| put_string(member.name(), &mut self.out));
                if *version < 3 {
                    self.word(0);
                }
                members.iter().for_each(|member| self.prefix(member));
            }
            Type::Json { version, typed, dynamic } => {
                self.word(*version as usize);
                self.out.extend((*version == 0).then_some(9));
                self.out.push(dynamic.len() as u8);
                self.varint_strings(dynamic.len());
                typed.iter().chain(dynamic).for_each(|path| self.prefix(path));
            }
        }
    }

    fn body(&mut self, data_type: &Type, rows: usize) {
        match data_type {
            _ if rows == 0 => {}
            Type::Fixed(_, width) => self.noise(rows * width),
            Type::String | Type::SharedVariant if self.revision >= Revision::STRING_OFFSETS => {
                let bytes = self.offsets(rows);
                self.noise(bytes);
            }
            Type::String | Type::SharedVariant | Type::Json { version: 1, .. } => self.varint_strings(rows),
            Type::LowCardinality => {
                let (key_kind, size) = (self.below(4), self.below(5));
                self.word(0x600 | key_kind);
                self.word(size);
                self.varint_strings(size);
                self.word(rows);
                self.noise(rows << key_kind);
            }
            Type::Nullable(inner) => {
                self.noise(rows);
                self.body(inner, rows);
            }
            Type::Array(inner) => {
                let items = self.offsets(rows);
                self.body(inner, items);
            }
            Type::Map(value) => {
                let entries = self.offsets(rows);
                self.body(&Type::String, entries);
                self.body(value, entries);
            }
            Type::Tuple(elements) if elements.is_empty() => self.noise(rows),
            Type::Tuple(elements) => elements.iter().for_each(|element| self.body(element, rows)),
            Type::Dynamic { version: 3, members } => self.members(members, members.len() as u8, rows),
            Type::Variant(members) | Type::Dynamic { members, .. } => self.members(members, 255, rows),
            Type::Json { version, typed, dynamic } => {
                typed.iter().chain(dynamic).for_each(|path| self.body(path, rows));
                if *version != 3 {
                    let shared = self.offsets(rows);
                    self.varint_strings(2 * shared);
                }
            }
        }
    }

    fn members(&mut self, members: &[Type], null: u8, rows: usize) {
        let mut counts = vec![0; members.len() + 1];
        for _ in 0..rows {
            let choice = self.below(counts.len());
            counts[choice] += 1;
            self.out.push(if choice == members.len() { null } else { choice as u8 });
        }
        members.iter().zip(counts).for_each(|(member, count)| self.body(member, count));
    }

    fn offsets(&mut self, rows: usize) -> usize {
        (0..rows).fold(0, |start, _| {
            let end = start + self.below(3);
            self.word(end);
            end
        })
    }

    /// Lengths come in runs, and a few need two bytes.
    fn varint_strings(&mut self, count: usize) {
        let mut length = 0;
        for _ in 0..count {
            if self.below(7) == 0 {
                length = [0, 1, 2, 5, 9, 127, 128][self.below(7)];
            }
            put_varint(length as u64, &mut self.out);
            self.noise(length);
        }
    }

    fn word(&mut self, value: usize) {
        self.out.extend((value as u64).to_le_bytes());
    }

    fn noise(&mut self, count: usize) {
        for _ in 0..count {
            let byte = self.below(256) as u8;
            self.out.push(byte);
        }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.state >> 33) as usize % bound
    }
}
