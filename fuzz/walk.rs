#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chalkfs::testing::exercise::FuzzedImage::from_input(input).walk();
});
