#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chalkfs::testing::undo::restore_with(input);
});
