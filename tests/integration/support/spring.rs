//! Sidecars that run on Spring's files.

use tempfile::TempDir;

use super::*;

/// A registry in which `orders` and `billing` are an app that echoes, and files for Spring.
pub struct SpringFleet {
    pub registry: Registry,
    pub echo: App,
    pub directory: TempDir,
}

impl SpringFleet {
    pub async fn start(more: &str) -> Self {
        let (registry, echo, directory) =
            (Registry::start().await, App::echo().await, TempDir::new().unwrap());
        for name in ["ORDERS", "BILLING"] {
            registry.register(&instance(name, echo.address)).await;
        }
        let text = format!(
            "server.port: 0
spring.application.name: shop
sidecar: {{port: '${{APP_PORT}}', hostname: 127.0.0.1, health-uri: 'http://localhost:${{sidecar.port}}/health'}}
{}",
            more.replace("ECHO", &echo.address.to_string())
        );
        std::fs::write(directory.path().join("application.yml"), text).unwrap();
        Self { registry, echo, directory }
    }

    pub fn command(&self, line: &str) -> std::process::Command {
        let mut command = outrigger(line);
        command.current_dir(&self.directory).env("APP_PORT", self.echo.address.port().to_string());
        command.env(
            "EUREKA_CLIENT_SERVICEURL_DEFAULTZONE",
            format!("http://{}/eureka/", self.registry.address),
        );
        command
    }

    pub async fn sidecar(&self, flags: &str) -> Process {
        Process::spawn(
            self.command(&format!("--tied run --admin-listen 0 --status-listen 0 {flags}")),
        )
        .await
    }

    pub async fn with_spring_config(&self) -> Process {
        self.sidecar("--spring-config application.yml").await
    }

    /// A sidecar with the file, and one with what `import` prints of it.
    pub async fn both_ways(&self, flags: &str) -> [Process; 2] {
        let (code, printed, error) =
            finished(self.command(&format!("import application.yml {flags}"))).await;
        assert_eq!(code, 0, "{error}");
        std::fs::write(self.directory.path().join("imported.yaml"), printed).unwrap();
        let with_file = self.sidecar(&format!("--spring-config application.yml {flags}")).await;
        [with_file, self.sidecar("--config imported.yaml").await]
    }
}

/// What the instance was asked for, or else the status.
pub async fn reached(sidecar: &Process, path: &str) -> String {
    match sidecar.get(path).await {
        got if got.status == 200 => got.json()["target"].as_str().unwrap().into(),
        got => got.status.to_string(),
    }
}

/// The rules and the notes that `import` makes of a file.
pub async fn imported(text: &str) -> (String, Vec<String>) {
    let (printed, notes) = Files::new(&[("application.yml", text)]).import("").await;
    (printed, notes.lines().map(String::from).collect())
}
