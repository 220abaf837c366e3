# A folder of photographs on one machine. Copy this file next to the folder `photos`, then:
#     tiledenoise run laptop.yaml
inputs: ["photos/**/*.jpg"]
output: "clean/{subfolder}/{stem}.png"
steps:
  - method: collaborative
cluster: {kind: threads}
