#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chalkfs::testing::exercise::Subject::from_input(input).check();
});
