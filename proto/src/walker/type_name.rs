//! Turns a type name into a [`Plan`]. A name that is not understood in full is never guessed at:
//! it becomes an Unknown node, which fails the walk only if a block has rows of it.

use super::plan::{Node, Plan, Shape};
use super::type_lexer::Lexer;
use super::{WalkError, limits, member_order};

/// How much of an unknown name an error repeats.
const REPORTED_BYTES: usize = 100;

/// How deep each member of Geometry nests its points, in discriminator order: LineString,
/// MultiLineString, MultiPolygon, Point, Polygon, Ring, MultiPoint.
const GEOMETRY: [usize; 7] = [1, 2, 3, 0, 2, 1, 1];

/// The types that have neither arguments nor children.
pub(super) fn plain_shape(name: &[u8]) -> Option<Shape> {
    Some(Shape::Fixed(match name {
        b"String" => return Some(Shape::String),
        b"UInt8" | b"Int8" | b"Bool" | b"Nothing" => 1,
        b"UInt16" | b"Int16" | b"Date" | b"BFloat16" => 2,
        b"UInt32" | b"Int32" | b"Float32" | b"Date32" | b"DateTime" | b"Time" | b"IPv4" => 4,
        b"UInt64" | b"Int64" | b"Float64" => 8,
        b"UInt128" | b"Int128" | b"UUID" | b"IPv6" => 16,
        b"UInt256" | b"Int256" => 32,
        _ => match name.strip_prefix(b"Interval")? {
            b"Nanosecond" | b"Microsecond" | b"Millisecond" | b"Second" | b"Minute" | b"Hour" | b"Day"
            | b"Week" | b"Month" | b"Quarter" | b"Year" => 8,
            _ => return None,
        },
    }))
}

pub(super) fn parse(name: &[u8]) -> Result<Plan, WalkError> {
    let mut parser = Parser {
        lexer: Lexer { text: name, position: 0 },
        plan: Plan { nodes: Vec::new(), unknown: None, ambiguous: false },
        depth: 0,
        types: 0,
        passed_limit: None,
    };
    let root = parser.data_type().filter(|_| parser.lexer.peek().is_none());
    if let Some(error) = parser.passed_limit {
        return Err(error);
    }
    let root = root.unwrap_or_else(|| {
        parser.plan.nodes.clear();
        parser.unknown(name)
    });
    parser.plan.nodes.push(root);
    Ok(parser.plan)
}

/// Methods return a type's root, having put its descendants in the plan, or `None` to give up.
struct Parser<'a> {
    lexer: Lexer<'a>,
    plan: Plan,
    depth: u64,
    types: u64,
    passed_limit: Option<WalkError>,
}

impl Parser<'_> {
    fn data_type(&mut self) -> Option<Node> {
        self.depth += 1;
        self.types += 1;
        let size = self.types.max(self.plan.nodes.len() as u64);
        if let Err(error) = limits::TYPE_DEPTH.check(self.depth).and(limits::TYPE_NODES.check(size)) {
            self.passed_limit = Some(error);
            return None;
        }
        let family = self.lexer.word()?;
        let node = if self.lexer.eat(b'(') {
            let node = self.with_arguments(family)?;
            self.lexer.expect(b')')?;
            node
        } else {
            self.without_arguments(family)
        };
        self.depth -= 1;
        Some(node)
    }

    fn without_arguments(&mut self, family: &[u8]) -> Node {
        match family {
            b"Dynamic" => Node::leaf(Shape::Dynamic),
            b"JSON" => self.json(Vec::new()),
            b"Point" => self.points(0),
            b"Ring" | b"LineString" | b"MultiPoint" => self.points(1),
            b"Polygon" | b"MultiLineString" => self.points(2),
            b"MultiPolygon" => self.points(3),
            b"Geometry" => {
                let members = GEOMETRY.map(|depth| self.points(depth));
                self.parent(Shape::Variant, &members)
            }
            _ => plain_shape(family).map_or_else(|| self.unknown(family), Node::leaf),
        }
    }

    /// Starts after the opening bracket, and stops before the closing one.
    fn with_arguments(&mut self, family: &[u8]) -> Option<Node> {
        match family {
            b"Nullable" => self.data_type().map(|inner| self.parent(Shape::Nullable, &[inner])),
            b"Array" => self.data_type().map(|inner| self.parent(Shape::Array, &[inner])),
            b"Tuple" => self.tuple(),
            b"Map" | b"Nested" => self.tuple().map(|entry| self.parent(Shape::Array, &[entry])),
            b"LowCardinality" => self.low_cardinality(),
            b"Variant" => self.variant(),
            b"JSON" => self.typed_paths().map(|paths| self.json(paths)),
            b"QBit" => self.qbit(),
            b"SimpleAggregateFunction" => {
                self.lexer.word()?;
                self.lexer.skip_arguments()?;
                self.lexer.expect(b',')?;
                self.data_type()
            }
            b"FixedString" => Some(Node::leaf(Shape::Fixed(self.lexer.number()?))),
            b"Decimal" => self.decimal(),
            // With a precision instead of a timezone, this would be another name for DateTime64.
            b"DateTime" => self.timezone().map(|()| Node::leaf(Shape::Fixed(4))),
            b"DateTime64" | b"Time64" => {
                self.lexer.number()?;
                if self.lexer.eat(b',') {
                    self.timezone()?;
                }
                Some(Node::leaf(Shape::Fixed(8)))
            }
            _ => self.ignoring_arguments(family),
        }
    }

    fn ignoring_arguments(&mut self, family: &[u8]) -> Option<Node> {
        self.list(|parser| parser.lexer.skip_argument())?;
        Some(Node::leaf(match family {
            b"Enum8" => Shape::Fixed(1),
            b"Enum16" => Shape::Fixed(2),
            b"Decimal32" => Shape::Fixed(4),
            b"Decimal64" => Shape::Fixed(8),
            b"Decimal128" => Shape::Fixed(16),
            b"Decimal256" => Shape::Fixed(32),
            b"Dynamic" => Shape::Dynamic,
            b"AggregateFunction" => Shape::AggregateStates,
            _ => return Some(self.unknown(family)),
        }))
    }

    fn timezone(&mut self) -> Option<()> {
        self.lexer.quoted().filter(|timezone| !timezone.is_empty()).map(drop)
    }

    fn decimal(&mut self) -> Option<Node> {
        let width = match self.lexer.number()? {
            1..=9 => 4,
            10..=18 => 8,
            19..=38 => 16,
            39..=76 => 32,
            _ => return None,
        };
        self.lexer.expect(b',')?;
        self.lexer.number()?;
        Some(Node::leaf(Shape::Fixed(width)))
    }

    /// One plane of bits for each bit of the element type.
    fn qbit(&mut self) -> Option<Node> {
        let Shape::Fixed(element_bytes) = plain_shape(self.lexer.word()?)? else { return None };
        self.lexer.expect(b',')?;
        let dimension = self.lexer.number()?;
        // A stride only regroups the bytes, as long as no group needs padding.
        if self.lexer.eat(b',') {
            self.lexer.number().filter(|&stride| stride % 8 == 0 || stride == dimension)?;
        }
        let planes = Node::leaf(Shape::Fixed(dimension.div_ceil(8).checked_mul(8 * element_bytes)?));
        Some(self.parent(Shape::Sequence, &[planes]))
    }

    fn tuple(&mut self) -> Option<Node> {
        let elements = self.list(|parser| {
            parser.lexer.skip_element_name();
            parser.data_type()
        })?;
        Some(self.parent(Shape::Tuple, &elements))
    }

    fn low_cardinality(&mut self) -> Option<Node> {
        let mut dictionary = self.data_type()?;
        if dictionary.shape == Shape::Nullable {
            dictionary = self.plan.nodes[dictionary.first_child as usize];
        }
        match dictionary.shape {
            Shape::String => dictionary.shape = Shape::VarintString,
            Shape::Fixed(_) => {}
            _ => return None,
        }
        Some(self.parent(Shape::LowCardinality, &[dictionary]))
    }

    fn variant(&mut self) -> Option<Node> {
        let mut members = self.list(|parser| {
            let start = parser.lexer.position;
            let member = parser.data_type()?;
            Some((parser.lexer.text[start..parser.lexer.position].trim_ascii(), member))
        })?;
        limits::VARIANT_MEMBERS.check(members.len() as u64).ok()?;
        members.sort_by_key(|&(name, _)| name);
        self.plan.ambiguous |= !member_order::is_certain(members.iter().map(|&(name, _)| name));
        let members: Vec<_> = members.into_iter().map(|(_, member)| member).collect();
        Some(self.parent(Shape::Variant, &members))
    }

    /// The typed paths among the arguments of JSON, in the order of their data.
    fn typed_paths(&mut self) -> Option<Vec<Node>> {
        let arguments = self.list(|parser| {
            let bare = parser.lexer.peek()?.is_ascii_alphabetic();
            let path = parser.lexer.path()?;
            if (bare && path.eq_ignore_ascii_case(b"SKIP")) || parser.lexer.eat(b'=') {
                return parser.lexer.skip_argument().map(|()| None);
            }
            Some(Some((path, parser.data_type()?)))
        })?;
        let mut paths: Vec<_> = arguments.into_iter().flatten().collect();
        paths.sort_by(|(left, _), (right, _)| left.cmp(right));
        let distinct = paths.windows(2).all(|pair| pair[0].0 != pair[1].0);
        distinct.then(|| paths.into_iter().map(|(_, node)| node).collect())
    }

    fn json(&mut self, mut typed_paths: Vec<Node>) -> Node {
        let path_and_value = self.parent(Shape::Sequence, &[Node::leaf(Shape::VarintString); 2]);
        typed_paths.push(self.parent(Shape::Array, &[path_and_value]));
        self.parent(Shape::Json, &typed_paths)
    }

    /// A Point inside `depth` arrays.
    fn points(&mut self, depth: usize) -> Node {
        let point = self.parent(Shape::Tuple, &[Node::leaf(Shape::Fixed(8)); 2]);
        (0..depth).fold(point, |inner, _| self.parent(Shape::Array, &[inner]))
    }

    fn unknown(&mut self, name: &[u8]) -> Node {
        self.plan.unknown = Some(name[..name.len().min(REPORTED_BYTES)].escape_ascii().to_string());
        Node::leaf(Shape::Unknown)
    }

    fn parent(&mut self, shape: Shape, children: &[Node]) -> Node {
        let first_child = self.plan.nodes.len() as u32;
        self.plan.nodes.extend_from_slice(children);
        Node { first_child, child_count: children.len() as u32, ..Node::leaf(shape) }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while self.lexer.peek()? != b')' {
            if !items.is_empty() {
                self.lexer.expect(b',')?;
            }
            items.push(item(self)?);
        }
        Some(items)
    }
}
