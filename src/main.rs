mod interrupt;
mod report;
mod tree;

fn main() {}
