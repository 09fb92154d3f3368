apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [north, south, portfolio]
# images:
#   - { name: flexdepot, newName: YOUR-REGISTRY/flexdepot, newTag: YOUR-TAG }
