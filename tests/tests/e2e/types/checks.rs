//! What is checked for every query, with or without a gateway in between.

use std::net::SocketAddr;

use housegate_proto::{
    BlockHeader, Method, Packet, PacketWalker, Query, Revision, ServerPacket, Setting, put_string,
};
use housegate_tests::{ClickHouse, Client, Gateway, Login, Received, Response};

/// Lifts the server's cautions about types that are new or rarely useful.
const PERMISSIVE: [&str; 6] = [
    "allow_suspicious_fixed_string_types",
    "allow_suspicious_low_cardinality_types",
    "allow_suspicious_variant_types",
    "enable_nullable_tuple_type",
    "enable_time_time64_type",
    "allow_experimental_qbit_type",
];

/// How a test reaches the shared server.
pub struct Route(Option<Gateway>);

impl Route {
    pub fn direct() -> Self {
        Self(None)
    }

    pub fn through_gateway() -> Self {
        Self(Some(Gateway::before(ClickHouse::shared().address())))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.as_ref().map_or_else(|| ClickHouse::shared().address(), Gateway::address)
    }

    /// One session for each of no compression, LZ4 and ZSTD at each revision.
    pub fn sessions(&self, revisions: &[u64]) -> impl Iterator<Item = Session> {
        let methods = [None, Some(Method::Lz4), Some(Method::Zstd)];
        revisions.iter().flat_map(move |&revision| methods.map(|method| self.session(revision, method)))
    }

    pub fn session(&self, revision: u64, method: Option<Method>) -> Session {
        let connect = |address| Client::connect(address, &Login::default().revision(revision)).unwrap();
        let mut client = connect(self.address());
        assert_eq!(client.revision(), Revision(revision));
        client.upload_with(method.unwrap_or(Method::None));
        let direct = self.0.as_ref().map(|_| connect(ClickHouse::shared().address()));
        Session { client, direct, method, settings: PERMISSIVE.map(|name| Setting::new(name, "1")).into() }
    }
}

pub struct Session {
    pub client: Client,
    /// For comparison, if `client` goes through a gateway.
    direct: Option<Client>,
    pub method: Option<Method>,
    settings: Vec<Setting>,
}

impl Session {
    pub fn revision(&self) -> Revision {
        self.client.revision()
    }

    /// Adds a setting to all later queries.
    pub fn set(&mut self, name: &str, value: &str) {
        self.settings.push(Setting::new(name, value));
    }

    pub fn query(&self, sql: &str) -> Query {
        let mut query = Query::new(sql.to_owned());
        query.compression = self.method.is_some();
        query.settings.clone_from(&self.settings);
        let method = if self.method == Some(Method::Zstd) { "ZSTD" } else { "LZ4" };
        query.settings.push(Setting::new("network_compression_method", method));
        query
    }

    pub fn select(&mut self, sql: &str) -> Response {
        self.check(&self.query(sql))
    }

    /// Runs the query, and proves that every packet's end was found where the server meant it.
    pub fn check(&mut self, query: &Query) -> Response {
        let context = format!("at {} with {:?}: {:.300?}", self.revision(), self.method, query.sql);
        let response = self.client.run(query).unwrap_or_else(|error| panic!("{error}\n{context}"));
        // Had the walker stopped early at something that looked like the end, the rest would come now.
        self.client.ping().unwrap_or_else(|error| panic!("{error}\n{context}"));
        let mut walker = PacketWalker::from_server(self.revision(), true);
        walker.begin_query(query.compression);
        for packet in &response.packets {
            let expected = Packet { code: packet.kind.code(), block: packet.block };
            assert_walks(&mut walker, &packet.bytes, expected, &context);
        }
        if let (Some(method), Some(header)) = (self.method, response.of_kind(ServerPacket::Data).next()) {
            // The packet's type, an empty table name and a checksum come first.
            assert_eq!(header.bytes[18], method as u8, "{context}");
        }
        if let Some(direct) = &mut self.direct {
            let expected = direct.run(query).unwrap();
            assert!(results(&response) == results(&expected), "the gateway changed the result {context}");
        }
        response
    }

    /// Uploads the blocks of `response` as they came, walking them as a client's.
    pub fn upload(&mut self, table: &str, response: &Response) {
        let context = format!("uploading at {} with {:?}", self.revision(), self.method);
        let query = self.query(&format!("INSERT INTO {table} VALUES"));
        self.client.begin_insert(&query).unwrap_or_else(|error| panic!("{error}\n{context}"));
        let mut walker = PacketWalker::from_client(self.revision(), true);
        walker.begin_query(query.compression);
        for block in response.blocks() {
            let packet = self.client.data_packet("", &block.block_bytes().unwrap());
            assert_walks(&mut walker, &packet, Packet { code: packet[0], block: block.block }, &context);
            self.client.send_raw(&packet).unwrap();
        }
        self.client.end_upload().unwrap();
        self.client.finish().unwrap_or_else(|error| panic!("{error}\n{context}"));
    }

    /// Selects `sql`, uploads the result to `table`, and expects the same values there.
    pub fn round_trip(&mut self, sql: &str, table: &Table) -> Response {
        let response = self.select(sql);
        assert!(response.row_count() > 0);
        ClickHouse::shared().sql(&format!("TRUNCATE TABLE {}", table.name));
        self.upload(&table.name, &response);
        assert_eq!(table.contents(), table.expected, "at {} with {:?}", self.revision(), self.method);
        response
    }
}

/// A table with the columns of a query, and that query's result as text.
pub struct Table {
    name: String,
    expected: String,
}

impl Table {
    pub fn like(sql: &str) -> Self {
        let name = format!("{}.copy", ClickHouse::shared().create_database("types"));
        let mut session = Route::direct().session(Revision::LATEST.0, None);
        let create = session.query(&format!("CREATE TABLE {name} ENGINE = Memory AS {sql}"));
        session.client.run(&create).unwrap_or_else(|error| panic!("{error}"));
        let mut table = Self { name, expected: String::new() };
        table.expected = table.contents();
        assert!(!table.expected.is_empty());
        table
    }

    pub fn select(&self) -> String {
        format!("SELECT * FROM {} SETTINGS max_threads = 1", self.name)
    }

    fn contents(&self) -> String {
        ClickHouse::shared().sql(&self.select())
    }
}

/// The packet must end at its last byte, whether it comes whole or in pieces.
fn assert_walks(walker: &mut PacketWalker, bytes: &[u8], expected: Packet, context: &str) {
    const SLOW_BYTES: usize = 200_000;
    let smallest = if bytes.len() < SLOW_BYTES { 1 } else { 1021 };
    for size in [bytes.len(), smallest] {
        let mut missing = bytes.len();
        for piece in bytes.chunks(size) {
            let walked = walker.walk(piece).unwrap_or_else(|error| panic!("{error}\n{context}"));
            missing -= piece.len();
            assert_eq!(walked.consumed, piece.len(), "{context}");
            assert_eq!(walked.packet, (missing == 0).then_some(expected), "{context}");
            assert!(walker.pending_bytes() <= missing as u64, "{context}");
        }
    }
}

fn results(response: &Response) -> Vec<&[u8]> {
    let is_result = |kind| matches!(kind, ServerPacket::Data | ServerPacket::Totals | ServerPacket::Extremes);
    response.packets.iter().filter(|packet| is_result(packet.kind)).map(|packet| &packet.bytes[..]).collect()
}

/// What follows the name and type of the block's first column, which must be `c0` of `data_type`.
pub fn after_first_type(packet: &Received, data_type: &str) -> Vec<u8> {
    let block = packet.block_bytes().unwrap();
    let (_, header_bytes) = BlockHeader::decode(&block).unwrap();
    let mut expected = Vec::new();
    put_string("c0", &mut expected);
    put_string(data_type, &mut expected);
    let rest = block[header_bytes..].strip_prefix(&expected[..]);
    rest.unwrap_or_else(|| panic!("no {data_type} in {:.200}", block.escape_ascii().to_string())).to_vec()
}
