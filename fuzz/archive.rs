#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chalkfs::testing::archive::read(input);
});
