//! The rules of placement, case by case.

use super::*;
use crate::NodeState::{Dead, Draining, Ready};
use crate::{Advertisement, Database, Indexer, Member, Permission};

/// The node called `me` is the local one.
fn node(id: &str, indexer_id: u64, state: NodeState, databases: &[&str]) -> Member {
    let advertisement = Advertisement {
        indexer_id,
        internal_host: format!("{id}.internal"),
        internal_port: 9101,
        has_clickhouse: true,
        databases: Arc::new(databases.iter().map(|name| (*name).to_owned()).collect()),
        ..Advertisement::default()
    };
    Member { id: id.to_owned(), generation: 1, is_self: id == "me", state, advertisement }
}

fn server(indexer_id: u64) -> LocalNode {
    LocalNode { indexer_id, has_clickhouse: true, own_addresses: Vec::new() }
}

/// Indexer `n` is at `gw<n>:9001` and owns `db<n>`.
fn network(ids: &[u64]) -> NetworkSnapshot {
    NetworkSnapshot::default()
        .with_indexers(ids.iter().map(|id| Indexer::new(*id, format!("gw{id}"), 9001)))
        .with_databases(ids.iter().map(|id| Database::new(format!("db{id}"), *id)))
}

fn view(local: LocalNode, nodes: Vec<Member>, network: Option<NetworkSnapshot>) -> PlacementView {
    let members = Members { nodes: nodes.into_iter().map(Arc::new).collect(), joined: true };
    PlacementView::new(local, (!members.nodes.is_empty()).then(|| Arc::new(members)), network.map(Arc::new))
}

fn hosts(peers: &[Arc<Peer>]) -> String {
    peers.iter().map(|peer| peer.host.trim_end_matches(".internal")).collect::<Vec<_>>().join(",")
}

#[track_caller]
fn assert_places(view: &PlacementView, cases: &[(&str, &str)]) {
    for (database, expected) in cases {
        let placed = match view.place(database) {
            Placement::Local => "local".to_owned(),
            Placement::Peers(peers) => hosts(peers),
            Placement::Draining(peers) => format!("draining {}", hosts(peers)),
            Placement::Down { indexer_id, nodes } => format!("{indexer_id} down {}", hosts(nodes)),
            Placement::Unknown => "unknown".to_owned(),
        };
        assert_eq!(placed.trim_end(), *expected, "for {database:?}");
    }
}

#[test]
fn advertisements_place_a_database_on_its_best_nodes() {
    let nodes = vec![
        node("me", 1, Ready, &["mine", "default"]),
        node("b1", 2, Ready, &["both", "one", "default"]),
        node("b2", 2, Ready, &["both"]),
        node("b3", 2, Draining, &["both", "leaving"]),
        node("b4", 2, Dead, &["both", "leaving", "lost"]),
    ];
    let view = view(server(1), nodes, None);
    assert_places(&view, &[("mine", "local"), ("both", "b1,b2"), ("one", "b1"), ("leaving", "draining b3")]);
    assert_places(&view, &[("lost", "2 down b4"), ("other", "unknown"), ("SYSTEM", "unknown")]);
    assert_places(&view, &[("", "local"), ("system", "local"), ("INFORMATION_SCHEMA", "local")]);
    assert_eq!(view.conflicts(), []);
}

#[test]
fn a_contested_name_is_local_or_goes_to_the_lowest_live_indexer() {
    let nodes = vec![
        node("me", 5, Ready, &["here"]),
        node("sibling", 5, Ready, &["here", "ours"]),
        node("a", 1, Dead, &["moved"]),
        node("c", 3, Ready, &["there", "moved"]),
        node("b", 2, Ready, &["here", "ours", "there"]),
    ];
    let view = view(server(5), nodes, None);
    assert_places(&view, &[("here", "local"), ("ours", "sibling"), ("there", "b"), ("moved", "c")]);
    let conflicts: Vec<_> =
        view.conflicts().iter().map(|conflict| (&*conflict.database, &*conflict.indexer_ids)).collect();
    assert_eq!(conflicts, [("here", &[2, 5][..]), ("ours", &[2, 5]), ("there", &[2, 3])]);
}

#[test]
fn nodes_that_never_set_an_indexer_id_still_find_each_other() {
    let view = view(server(0), vec![node("me", 0, Ready, &["a"]), node("b", 0, Ready, &["b"])], None);
    assert_places(&view, &[("a", "local"), ("b", "b"), ("c", "unknown")]);
}

#[test]
fn a_router_sends_built_in_databases_to_the_lowest_ready_indexer() {
    let mut router = node("router", 0, Ready, &[]);
    router.advertisement.has_clickhouse = false;
    let routed = |nodes| view(LocalNode::default(), nodes, None);
    let all =
        vec![router.clone(), node("a", 1, Draining, &[]), node("c", 3, Ready, &[]), node("b", 2, Ready, &[])];
    assert_places(&routed(all), &[("", "b"), ("system", "b")]);
    assert_places(&routed(vec![node("a", 1, Dead, &[]), node("b", 2, Draining, &[])]), &[("", "draining b")]);
    assert_places(&routed(vec![node("a", 1, Dead, &[])]), &[("", "1 down a")]);
    assert_places(&routed(vec![router]), &[("", "unknown")]);

    let local = LocalNode { own_addresses: vec![("GW2".to_owned(), 9001)], ..LocalNode::default() };
    assert_places(
        &view(local, vec![], Some(network(&[5, 4, 3, 2, 1]))),
        &[("", "gw1,gw3,gw4"), ("db5", "gw5")],
    );
}

#[test]
fn network_state_names_the_owner_and_gossip_its_nodes() {
    let databases = (1..=6)
        .map(|id| Database::new(format!("db{id}"), id))
        .chain([Database::new("split", 1), Database::new("deleted", 1).with_pending_delete(true)]);
    let nodes = vec![
        node("me", 1, Ready, &["db2", "unlisted"]),
        node("sibling", 1, Ready, &["split"]),
        node("b", 2, Ready, &[]),
        node("c", 3, Dead, &["db3"]),
        node("e", 5, Dead, &[]),
    ];
    let view = view(server(1), nodes, Some(network(&[1, 2, 3, 4]).with_databases(databases)));
    assert_places(
        &view,
        &[("db1", "local"), ("split", "sibling"), ("db2", "b"), ("db3", "gw3"), ("db4", "gw4")],
    );
    assert_places(
        &view,
        &[("db5", "5 down e"), ("db6", "6 down"), ("deleted", "unknown"), ("unlisted", "unknown")],
    );
    assert_eq!(hosts(view.peers()), "sibling,b,c,e,gw3,gw4");

    assert!(view.peer_at("B.internal", 9101).unwrap().gossips);
    let listed = view.peer_at("gw2", 9001).unwrap();
    assert!(!listed.gossips);
    assert_eq!(view.peer(&listed.id), Some(listed));
    assert_eq!((view.peer_at("gw2", 22), view.peer_at("me.internal", 9101)), (None, None));
}

#[test]
fn a_server_without_an_indexer_id_finds_itself_or_serves_everything() {
    let state = || Some(network(&[1, 2]));
    assert_places(
        &view(server(0), vec![], state()),
        &[("db1", "local"), ("db2", "local"), ("db3", "unknown")],
    );
    let listed = LocalNode { own_addresses: vec![("gw1".to_owned(), 9001)], ..server(0) };
    assert_places(&view(listed, vec![], state()), &[("db1", "local"), ("db2", "gw2")]);
    assert_places(&view(server(0), vec![], Some(network(&[0, 2]))), &[("db0", "local"), ("db2", "gw2")]);
    assert_places(&view(server(0), vec![], None), &[("anything", "local")]);
}

#[test]
fn the_lowest_revision_ignores_the_dead() {
    let nodes = [("me", Ready, Some(9)), ("b", Draining, Some(8)), ("c", Dead, Some(7)), ("d", Ready, None)]
        .map(|(id, state, revision)| {
            let mut node = node(id, 1, state, &[]);
            node.advertisement.revision = revision;
            node
        });
    assert_eq!(view(server(1), nodes.into(), None).lowest_revision(), Some(8));
}

#[test]
fn a_sidecar_prefers_the_indexers_that_hold_its_databases() {
    let state = network(&[1, 2, 3])
        .with_indexers([
            Indexer::new(1, "gw1", 9001),
            Indexer::new(2, "gw2", 9001),
            Indexer::new(3, "gw3", 0),
        ])
        .with_permissions([("0xAA", "db2", Permission::READ), ("0xbb", "db3", Permission::OWNER)]);
    let choices = |state: &NetworkSnapshot, account| {
        let (peers, is_bootstrap) =
            view(LocalNode::default(), vec![], Some(state.clone())).sidecar_choices(account);
        (hosts(&peers), is_bootstrap)
    };
    assert_eq!(choices(&state, "0xaa"), ("gw2".to_owned(), false));
    assert_eq!(choices(&state, "0xbb"), ("gw1,gw2".to_owned(), true));
    assert_eq!(choices(&network(&[]), "0xaa"), (String::new(), false));
}
