mod tree;

fn main() {}
