//! Pins all that a check and a repair say of each recipe in `findings`.

use std::fmt::Write;

use super::{findings, for_each_format, sample};
use crate::format::Format;
use crate::text::escape;

fn each_recipe_gets_the_recorded_report(format: Format) {
    let mut text = String::new();
    for (number, disk) in findings::damaged_images(format).enumerate() {
        let repair = sample::repair(disk).unwrap();
        writeln!(text, "== recipe {number}").unwrap();
        for cause in repair.found().causes() {
            writeln!(text, "cause: {cause}").unwrap();
        }
        for finding in repair.found().findings() {
            writeln!(text, "{finding}").unwrap();
        }
        for action in repair.actions() {
            writeln!(text, "repaired: {action}").unwrap();
        }
        for (path, reason) in repair.doubts() {
            writeln!(text, "doubtful: {}: {reason}", escape(crate::text::path_bytes(path)))
                .unwrap();
        }
    }
    insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true, snapshot_path => "recorded" }, {
        insta::assert_snapshot!(format.name(), text);
    });
}

for_each_format!(each_recipe_gets_the_recorded_report);
