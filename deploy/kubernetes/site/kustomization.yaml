# What every site has. north/ and south/ each give it a namespace and settings.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [controller.yaml, bridge.yaml]
