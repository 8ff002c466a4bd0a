mod attach;
mod engine;
mod filesystems;
mod fit;
mod job;
mod phases;
mod report;
mod sys;
mod tree;

use fsxform_restore::interrupt;

fn main() {
    engine::serve_if_asked();
    attach::serve_if_asked();
}
