apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: flexdepot-portfolio
resources: [portfolio.yaml]
configMapGenerator:
  - name: settings
    files: [portfolio.toml]
