//! Packet type numbers, for each direction.

macro_rules! packet_kinds {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($variant = $code,)*
        }

        impl $name {
            /// Every kind, indexed by its code.
            pub const ALL: [Self; [$($code),*].len()] = [$(Self::$variant),*];

            pub const fn from_code(code: u64) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)*
                    _ => None,
                }
            }

            pub const fn code(self) -> u8 {
                self as u8
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => stringify!($variant),)*
                }
            }
        }
    };
}

packet_kinds! {
    /// What a client can send. Cancel and Ping are their code and nothing else.
    ClientPacket {
        Hello = 0,
        Query = 1,
        Data = 2,
        Cancel = 3,
        Ping = 4,
        TablesStatusRequest = 5,
        KeepAlive = 6,
        Scalar = 7,
        IgnoredPartUUIDs = 8,
        ReadTaskResponse = 9,
        MergeTreeReadTaskResponse = 10,
        SSHChallengeRequest = 11,
        SSHChallengeResponse = 12,
        QueryPlan = 13,
        MergeTreeAllRangesAnnouncementResponse = 14,
    }
}

packet_kinds! {
    /// What a server can send. Pong and EndOfStream are their code and nothing else.
    ServerPacket {
        Hello = 0,
        Data = 1,
        Exception = 2,
        Progress = 3,
        Pong = 4,
        EndOfStream = 5,
        ProfileInfo = 6,
        Totals = 7,
        Extremes = 8,
        TablesStatusResponse = 9,
        Log = 10,
        TableColumns = 11,
        PartUUIDs = 12,
        ReadTaskRequest = 13,
        ProfileEvents = 14,
        MergeTreeAllRangesAnnouncement = 15,
        MergeTreeReadTaskRequest = 16,
        TimezoneUpdate = 17,
        SSHChallenge = 18,
    }
}
