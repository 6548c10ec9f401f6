//! Images for the compose cluster, made of this machine's own files, for where no registry can be reached.
//!
//! ClickHouse's and Redis's offer as much of the public images as docker-compose.yml uses. The gateway's is
//! the last stage of the Dockerfile, on a base that holds little more than the C library.

use std::collections::BTreeSet;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use housegate_tests::{scratch_dir, venv_python, workspace};

use crate::shell::{output, step};

const GATEWAY_IMAGE: &str = "housegate-stand-in/gateway";

/// Prints the interpreter behind the virtual environment, and its standard library.
const FIND_PYTHON: &str =
    "import os, sys; print(os.path.realpath(sys._base_executable)); print(os.path.dirname(os.__file__))";
const UNNEEDED_PYTHON: [&str; 7] =
    ["site-packages", "test", "idlelib", "ensurepip", "config-3*", "*.opt-?.pyc", "sitecustomize.py"];

/// The shell stays, because a container's first process ignores a signal for which it has no handler.
const START_CLICKHOUSE: &str = "trap exit TERM; cp -r /etc/clickhouse-server/users.d /var/lib/clickhouse/; \
    $PYTHON $LAUNCHER --dir /var/lib/clickhouse --host 0.0.0.0 & wait $!";

/// Builds what is missing or out of date. Returns the variables that point docker-compose.yml at the images.
pub fn build(gateway_binary: &Path) -> Result<[(&'static str, String); 3]> {
    Ok([
        ("CLICKHOUSE_IMAGE", clickhouse()?),
        ("REDIS_IMAGE", redis()?),
        ("HOUSEGATE_IMAGE", gateway(gateway_binary)?),
    ])
}

fn clickhouse() -> Result<String> {
    let found = output(Command::new(venv_python()).args(["-c", FIND_PYTHON]))?;
    let (python, library) = found.split_once('\n').context("Python does not say where it is")?;
    let launcher = workspace::root().join("tools/clickhouse-dev");
    let server = PathBuf::from(output(Command::new(python).arg(&launcher).arg("--locate"))?);

    let mut image = Image::default();
    for name in ["sh", "cp", "wget"] {
        image.add_program(name)?;
    }
    image.add_with_libraries(Path::new(python))?;
    image.files.extend([library.into(), launcher.clone()]);
    for module in fs::read_dir(Path::new(library).join("lib-dynload"))? {
        image.add_with_libraries(&module?.path())?;
    }
    image.add_with_libraries(&server)?;
    // The PyPI build is at CACHE/clickhouse-dev/VERSION/chdb/LIBRARY, and a real binary is found by PATH.
    let cache = server.ancestors().nth(4).unwrap_or(Path::new("/"));
    let folder = server.parent().context("ClickHouse is in no folder")?;
    image.instructions = vec![
        format!("ENV PATH={}:/usr/bin:/bin XDG_CACHE_HOME={}", folder.display(), cache.display()),
        format!("ENV PYTHON={python} LAUNCHER={}", launcher.display()),
        format!(r#"ENTRYPOINT ["sh", "-c", "{START_CLICKHOUSE}"]"#),
    ];
    image.import("clickhouse")
}

fn redis() -> Result<String> {
    let mut image = Image::default();
    for name in ["sh", "redis-server", "redis-cli"] {
        image.add_program(name)?;
    }
    image.instructions = vec!["WORKDIR /data".to_owned()];
    image.import("redis")
}

fn gateway(binary: &Path) -> Result<String> {
    let base = Image { files: libraries(binary)?, ..Image::default() }.import("base")?;
    let dockerfile = fs::read_to_string(workspace::root().join("Dockerfile"))?;
    let (_, last_stage) = dockerfile.rsplit_once("\nFROM ").context("the Dockerfile has no stage")?;
    let context = scratch_dir();
    // The context stands in for the build stage.
    let last_stage = last_stage.replace("--from=build ", "");
    fs::write(context.path().join("Dockerfile"), format!("ARG BASE_IMAGE={base}\nFROM {last_stage}"))?;
    fs::copy(binary, context.path().join("housegate"))?;

    step("Building the gateway's image");
    let former = image_id(GATEWAY_IMAGE);
    output(docker(&["build", "--force-rm", "--tag", GATEWAY_IMAGE]).arg(context.path()))?;
    if let Some(former) = former.filter(|former| Some(former) != image_id(GATEWAY_IMAGE).as_ref()) {
        remove_if_unused(&former);
    }
    Ok(GATEWAY_IMAGE.to_owned())
}

/// Files and folders, which keep their paths, and Dockerfile instructions.
#[derive(Default, Hash)]
struct Image {
    files: BTreeSet<PathBuf>,
    instructions: Vec<String>,
}

impl Image {
    fn add_program(&mut self, name: &str) -> Result<()> {
        let path = output(Command::new("sh").args(["-c", r#"command -v "$0""#, name]))?;
        self.add_with_libraries(Path::new(&path))
    }

    fn add_with_libraries(&mut self, program: &Path) -> Result<()> {
        self.files.extend(libraries(program)?);
        self.files.insert(program.to_owned());
        Ok(())
    }

    /// The tag stands for the contents, so an image that is already there is used again.
    fn import(&self, name: &str) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        for file in self.files.iter().filter(|file| file.is_file()) {
            fs::metadata(file)?.len().hash(&mut hasher);
        }
        let repository = format!("housegate-stand-in/{name}");
        let tag = format!("{repository}:{:016x}", hasher.finish());
        if image_id(&tag).is_some() {
            return Ok(tag);
        }

        step(&format!("Making the image {tag}"));
        let mut tar = Command::new("tar");
        tar.args(["--create", "--dereference", "--hard-dereference", "--directory=/"]);
        tar.args(UNNEEDED_PYTHON.map(|pattern| format!("--exclude={pattern}")));
        // Docker refuses an archive that has a file twice.
        let is_outermost =
            |file: &&PathBuf| !file.ancestors().skip(1).any(|folder| self.files.contains(folder));
        tar.args(self.files.iter().filter(is_outermost).map(|file| file.strip_prefix("/").unwrap_or(file)));
        let mut tar = tar.stdout(Stdio::piped()).spawn().context("cannot run tar")?;
        let mut import = docker(&["import"]);
        import.args(self.instructions.iter().flat_map(|instruction| ["--change", instruction]));
        let imported = output(import.arg("-").stdin(tar.stdout.take().context("tar has no output")?));
        drop(import);
        let (packed, id) = (tar.wait()?, imported?);
        // Only a whole image gets the tag.
        ensure!(packed.success(), "tar could not pack {name}");
        let outdated = output(&mut docker(&["images", "--format={{.Repository}}:{{.Tag}}", &repository]))?;
        output(&mut docker(&["tag", &id, &tag]))?;
        outdated.lines().for_each(remove_if_unused);
        Ok(tag)
    }
}

/// What `program` needs to load. A static program needs nothing, and `ldd` fails on it.
fn libraries(program: &Path) -> Result<BTreeSet<PathBuf>> {
    let listing = Command::new("ldd").arg(program).output().context("cannot run ldd")?;
    let listing = String::from_utf8_lossy(&listing.stdout);
    let paths = listing.split_whitespace().filter(|word| word.starts_with('/'));
    Ok(paths.map(|path| without_dots(Path::new(path))).collect())
}

/// Resolves `..`, which tar refuses, but no links: programs ask for libraries by those names.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path {
        if part == ".." {
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain
}

fn remove_if_unused(image: &str) {
    // Docker refuses while a container has it.
    let _ = output(&mut docker(&["rmi", image]));
}

fn image_id(tag: &str) -> Option<String> {
    output(&mut docker(&["image", "inspect", "--format={{.Id}}", tag])).ok()
}

fn docker(arguments: &[&str]) -> Command {
    let mut command = Command::new("docker");
    command.args(arguments);
    command
}
