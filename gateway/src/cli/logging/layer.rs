//! Chooses the `tracing` events that are logged, and turns each into a line without allocating.

use std::cell::Cell;
use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::{Layer, Registry};

use super::line::Style;
use super::sink::Sink;

/// The start of the names of our own crates.
const OWN_TARGETS: &str = "housegate";
/// Below this, other crates log headers, commands and gossiped values, which hold secrets.
const DEPENDENCY_LEVEL: Level = Level::WARN;
/// Larger buffers are freed after use.
const RETAINED_BYTES: usize = 64 << 10;

thread_local! {
    static BUFFERS: Cell<Buffers> = Cell::default();
}

#[derive(Default)]
struct Buffers {
    line: String,
    value: String,
}

/// A span's fields, already spelled, for each event inside it.
#[derive(Default)]
struct SpanFields(Buffers);

pub(super) struct LogLayer {
    targets: Targets,
    style: Style,
    sink: Sink,
}

impl LogLayer {
    pub fn new(targets: Targets, style: Style, sink: Sink) -> Self {
        Self { targets, style, sink }
    }

    fn wants(&self, metadata: &Metadata<'_>) -> bool {
        (metadata.target().starts_with(OWN_TARGETS) || *metadata.level() <= DEPENDENCY_LEVEL)
            && self.targets.would_enable(metadata.target(), metadata.level())
    }

    fn visitor<'a>(&self, buffers: &'a mut Buffers) -> FieldWriter<'a> {
        FieldWriter { style: self.style, buffers }
    }
}

impl Layer<Registry> for LogLayer {
    /// The answer is kept for each place that logs, so the filter costs nothing afterwards.
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.wants(metadata) { Interest::always() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, Registry>) -> bool {
        self.wants(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Layer::<Registry>::max_level_hint(&self.targets)
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, Registry>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = SpanFields::default();
        attributes.record(&mut self.visitor(&mut fields.0));
        span.extensions_mut().insert(fields);
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, Registry>) {
        let Some(span) = context.span(id) else { return };
        if let Some(fields) = span.extensions_mut().get_mut::<SpanFields>() {
            values.record(&mut self.visitor(&mut fields.0));
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, Registry>) {
        // They are taken, not borrowed: a value may log while it is being formatted.
        let mut buffers = BUFFERS.try_with(Cell::take).unwrap_or_default();
        buffers.line.clear();
        self.style.begin(&mut buffers.line, *event.metadata().level(), event.metadata().target());
        event.record(&mut self.visitor(&mut buffers));
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(SpanFields(fields)) = span.extensions().get() {
                buffers.line.push_str(&fields.line);
            }
        }
        self.style.end(&mut buffers.line);
        self.sink.push(&buffers.line);
        if buffers.line.capacity() <= RETAINED_BYTES {
            let _ = BUFFERS.try_with(|kept| kept.set(buffers));
        }
    }
}

struct FieldWriter<'a> {
    style: Style,
    buffers: &'a mut Buffers,
}

impl Visit for FieldWriter<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        write_text(self.style, &mut self.buffers.line, field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.buffers.value.clear();
        let _ = write!(self.buffers.value, "{value:?}");
        write_text(self.style, &mut self.buffers.line, field, &self.buffers.value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.style.literal(&mut self.buffers.line, field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.style.literal(&mut self.buffers.line, field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.style.literal(&mut self.buffers.line, field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        if value.is_finite() {
            self.style.literal(&mut self.buffers.line, field.name(), value);
        } else {
            self.record_debug(field, &value);
        }
    }
}

fn write_text(style: Style, line: &mut String, field: &Field, value: &str) {
    match field.name() {
        "message" => style.message(line, value),
        name => style.text(line, name, value),
    }
}
