mod engine;
mod filesystems;
mod fit;
mod interrupt;
mod report;
mod sys;
mod tree;

fn main() {
    engine::serve_if_asked();
}
