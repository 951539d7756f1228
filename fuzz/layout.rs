#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let subject = chalkfs::testing::exercise::FuzzedImage::with_changed_layout(input);
    subject.detect();
    subject.repair();
});
