//! The checker can fail: a sound history passes, and each kind of fault put into it is found, alone.

use std::time::Duration;

use housegate_chaos::checker::{Bounds, Fault, check};
use housegate_chaos::history::{
    Checksum, History, Operation, Outcome, Seen, Timeline, Tolerance, View, Work,
};
use housegate_chaos::table;

const SECOND: Duration = Duration::from_secs(1);

/// One that runs during the fault.
fn operation(work: Work, outcome: Outcome) -> Operation {
    let (client, entry) = ("client".to_owned(), "a".to_owned());
    Operation {
        client,
        entry,
        can_fail_over: true,
        started_at: 11 * SECOND,
        ended_at: 12 * SECOND,
        work,
        outcome,
    }
}

fn read(received: &[u64], outcome: Outcome) -> Operation {
    let (expected, received) = (Checksum::of([1, 2, 3]), Checksum::of(received.iter().copied()));
    operation(Work::Read { expected, received }, outcome)
}

fn insert(first: u64, outcome: Outcome) -> Operation {
    operation(Work::Insert { database: "shop".to_owned(), ids: first..first + 2 }, outcome)
}

fn probe(found: &str) -> Operation {
    operation(Work::Probe { expected: "shop".to_owned(), found: Some(found.to_owned()) }, Outcome::Done)
}

fn exception(code: i32) -> Outcome {
    Outcome::Exception { code, message: "House Gate: the cause".to_owned() }
}

fn reset() -> Outcome {
    Outcome::Disconnected("reset".to_owned())
}

/// Node `b` was killed. Some operations failed, each in a way that is allowed.
fn sound() -> History {
    let ready = Seen { state: "ready".to_owned(), generation: 1, indexer_id: 1, databases: Vec::new() };
    let view: View = ["a", "b"].map(|id| (id.to_owned(), ready.clone())).into();
    History {
        tolerance: Tolerance::InFlight,
        timeline: Timeline {
            victims: vec!["b".to_owned()],
            injected_at: 10 * SECOND,
            agreement: SECOND,
            recovered_at: 20 * SECOND,
            ..Timeline::default()
        },
        operations: vec![
            read(&[1, 2, 3], Outcome::Done),
            insert(0, Outcome::Done),
            probe("shop"),
            read(&[1], exception(210)),
            read(&[], reset()),
            insert(2, exception(319)),
            insert(4, exception(319)),
            Operation { entry: "b".to_owned(), ..insert(6, reset()) },
            operation(Work::Statement("USE shop".to_owned()), exception(372)),
        ],
        stored: [("shop".to_owned(), [0, 1, 2, 3, 6].map(|id| (id, 1)).into())].into(),
        held: [("sessions on a".to_owned(), 0)].into(),
        views: ["a", "b"].map(|id| (id.to_owned(), view.clone())).into(),
    }
}

fn faults(bounds: Bounds, spoil: impl FnOnce(&mut History)) -> Vec<Fault> {
    let mut history = sound();
    spoil(&mut history);
    let mut faults: Vec<_> = check(&history, bounds).iter().map(|violation| violation.fault).collect();
    faults.dedup();
    faults
}

#[track_caller]
fn assert_finds(fault: Fault, spoil: impl FnOnce(&mut History)) {
    assert_eq!(faults(Bounds::PROMISED, spoil), [fault]);
}

/// Adds `operation` where any failure is tolerated, so that only its other faults show.
fn amid_outage(operation: Operation) -> impl FnOnce(&mut History) {
    |history| {
        history.tolerance = Tolerance::Anything;
        history.operations.push(operation);
    }
}

fn store(history: &mut History, database: &str, id: u64, copies: u64) {
    history.stored.entry(database.to_owned()).or_default().insert(id, copies);
}

fn b_as_seen_by<'a>(history: &'a mut History, witness: &str) -> &'a mut Seen {
    history.views.get_mut(witness).unwrap().get_mut("b").unwrap()
}

#[test]
fn a_sound_history_passes_and_makes_a_row() {
    assert_eq!(faults(Bounds::PROMISED, |_| ()), []);
    assert_eq!(
        table::row("kill", &sound(), &[]),
        "| `kill` | 9 | 1 × code 210, 2 × code 319, 1 × code 372, 2 × disconnected | 1.0 s | - | 1.0 s | 0.0 s | none |"
    );
}

#[test]
fn a_result_that_is_short_repeated_altered_or_out_of_order() {
    for received in [&[][..], &[1, 2], &[1, 1, 2, 3], &[1, 2, 4], &[1, 3, 2]] {
        assert_finds(Fault::WrongResult, |history| history.operations.push(read(received, Outcome::Done)));
    }
}

#[test]
fn an_acknowledged_row_that_is_missing_or_in_another_database() {
    assert_finds(Fault::LostRow, |history| store(history, "shop", 1, 0));
    let misplaced = faults(Bounds::PROMISED, |history| {
        store(history, "shop", 1, 0);
        store(history, "weather", 1, 1);
    });
    assert_eq!(misplaced, [Fault::LostRow, Fault::UnexpectedRow]);
}

#[test]
fn a_row_twice_whatever_its_client_was_told() {
    for id in [0, 2, 6] {
        assert_finds(Fault::DuplicateRow, |history| store(history, "shop", id, 2));
    }
}

#[test]
fn a_row_that_nobody_sent_or_that_was_said_to_have_failed() {
    assert_finds(Fault::UnexpectedRow, |history| store(history, "shop", 99, 1));
    assert_finds(Fault::UnexpectedRow, |history| {
        amid_outage(insert(10, exception(279)))(history);
        store(history, "shop", 10, 1);
    });
}

#[test]
fn a_failure_that_a_spare_could_have_saved() {
    let failures =
        [read(&[], exception(210)), insert(10, exception(279)), operation(Work::Login, exception(279))];
    for failure in failures {
        assert_finds(Fault::NeedlessFailure, |history| history.operations.push(failure));
    }
}

#[test]
fn a_failure_before_the_fault_or_after_recovery() {
    for started_at in [SECOND, 21 * SECOND] {
        let failure = Operation { started_at, ended_at: started_at + SECOND, ..read(&[1], exception(210)) };
        assert_finds(Fault::NeedlessFailure, amid_outage(failure));
    }
}

#[test]
fn any_failure_where_none_is_allowed() {
    assert_finds(Fault::NeedlessFailure, |history| history.tolerance = Tolerance::Nothing);
    assert_finds(Fault::NeedlessFailure, |history| history.tolerance = Tolerance::AllButFailover);
    let with_one_address = faults(Bounds::PROMISED, |history| {
        history.tolerance = Tolerance::AllButFailover;
        history.operations.iter_mut().for_each(|operation| operation.can_fail_over = false);
    });
    assert_eq!(with_one_address, []);
}

#[test]
fn a_session_that_lost_its_state_without_a_word() {
    assert_finds(Fault::SilentStateLoss, |history| history.operations.push(probe("default")));
}

#[test]
fn whatever_is_still_held() {
    assert_finds(Fault::Leak, |history| history.held.extend([("permits".to_owned(), 1)]));
}

#[test]
fn an_error_that_explains_nothing() {
    let foreign = Outcome::Exception { code: 210, message: "Connection reset".to_owned() };
    for outcome in [exception(81), foreign, Outcome::Garbled("unknown packet".to_owned())] {
        assert_finds(Fault::UnexplainedError, amid_outage(read(&[1], outcome)));
    }
}

#[test]
fn a_client_left_hanging() {
    let slow = || amid_outage(Operation { ended_at: 50 * SECOND, ..read(&[1, 2, 3], Outcome::Done) });
    assert_finds(Fault::Hang, slow());
    assert_eq!(faults(Bounds::PATIENT, slow()), []);
    assert_eq!(faults(Bounds::PATIENT, amid_outage(read(&[], Outcome::TimedOut))), [Fault::Hang]);
}

#[test]
fn views_that_differ_are_incomplete_or_agree_too_late() {
    assert_finds(Fault::SplitView, |history| b_as_seen_by(history, "a").generation = 0);
    assert_finds(Fault::SplitView, |history| {
        ["a", "b"].iter().for_each(|witness| b_as_seen_by(history, witness).state = "dead".to_owned());
    });
    assert_finds(Fault::SplitView, |history| history.views.values_mut().for_each(View::clear));
    assert_finds(Fault::SplitView, |history| history.views.clear());
    assert_finds(Fault::SplitView, |history| history.timeline.agreement = 6 * SECOND);
    assert_eq!(faults(Bounds::PATIENT, |history| history.timeline.agreement = 6 * SECOND), []);
}

#[test]
fn a_load_that_did_nothing() {
    assert_finds(Fault::NoEvidence, |history| {
        history.operations.clear();
        history.stored.clear();
    });
}
