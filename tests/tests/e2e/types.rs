//! Every column type and serialization kind, from a real server and back to it.
//! Each scenario runs twice: directly, which tests the walker, and through a gateway.

mod cases;
mod checks;
mod kinds;
mod layouts;
mod packets;

use checks::Route;

macro_rules! on_both_routes {
    ($($module:ident :: $scenario:ident),* $(,)?) => {
        mod direct {
            $(#[test]
            fn $scenario() {
                super::$module::$scenario(&super::Route::direct());
            })*
        }

        mod through_gateway {
            $(#[test]
            fn $scenario() {
                super::$module::$scenario(&super::Route::through_gateway());
            })*
        }
    };
}

on_both_routes![
    layouts::scalars,
    layouts::composites,
    layouts::geometry_and_vectors,
    layouts::variant_dynamic_and_json,
    layouts::flattened_dynamic_and_json,
    layouts::json_as_string,
    layouts::wide_keys_and_discriminators,
    layouts::blocks_of_several_frames,
    kinds::sparse,
    kinds::replicated,
    kinds::detached,
    packets::every_revision,
    packets::totals_extremes_and_progress,
    packets::parameters_and_external_tables,
    packets::tables_status,
    packets::states_without_rows,
    packets::what_cannot_be_walked,
];
