apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: flexdepot-north
resources: [../site]
configMapGenerator:
  - name: settings
    files: [site.toml]
